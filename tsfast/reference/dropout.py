"""Dropout, with torch's own random bits or with the kernels'."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_LOW = 2**32 - 1
_torch_masks = contextvars.ContextVar("torch_masks", default=False)


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    # In every reference a function may stand for the rate: a module of the user's, or `seeded`.
    rate: Any = p
    return rate(x) if callable(rate) else F.dropout(x, p, training)


@contextlib.contextmanager
def torch_masks() -> Iterator[None]:
    """Has `seeded` give the bare rate, for torch's own dropout, where no kernel shares the mask."""
    token = _torch_masks.set(True)
    try:
        yield
    finally:
        _torch_masks.reset(token)


def _mix(x: Tensor) -> Tensor:
    x = (x ^ (x >> 16)) * 0x7FEB352D & _LOW
    x = (x ^ (x >> 15)) * (0x846CA68B - 2**32) & _LOW
    return x ^ (x >> 16)


def seeded(p: float, seed: Tensor | None) -> Any:
    """The dropout that the kernels draw from this seed, as csrc/simd/random.h defines it."""
    if not torch.compiler.is_compiling() and _torch_masks.get():
        return 0.0 if seed is None else p

    def drop(x: Tensor) -> Tensor:
        if seed is None:
            return x
        position, key = torch.arange(x.numel(), device=x.device).view(x.shape), seed[0]
        inner = _mix((position + (key & _LOW)) & _LOW)
        bits = _mix(inner ^ (((position >> 32) + (key >> 32)) & _LOW))
        return x * ((bits >= min(int(p * 2**32), _LOW)).to(x.dtype) * (p < 1 and 1 / (1 - p)))

    return drop
