"""Dropout, with torch's own random bits or with the kernels'."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.precision import HALVES

_LOW = 2**32 - 1


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    # In every reference a function may stand for the rate: a module of the user's, or `seeded`.
    rate: Any = p
    if callable(rate):
        return rate(x)
    if x.dtype in HALVES and training and 0 < p < 1:  # one operator, and a boolean mask
        return torch.native_dropout(x, p, True)[0]
    return F.dropout(x, p, training)


def _mix(x: Tensor) -> Tensor:
    x = (x ^ (x >> 16)) * 0x7FEB352D & _LOW
    x = (x ^ (x >> 15)) * (0x846CA68B - 2**32) & _LOW
    return x ^ (x >> 16)


def seeded(p: float, seed: Any) -> Any:
    """The dropout that the kernels draw from this seed, as csrc/simd/random.h defines it.

    Without a seed it is torch's own. A fallback on a GPU passes the dropout kernel as `seed(x, p)`.
    """
    if seed is None:
        return p
    if callable(seed):
        return lambda x: seed(x, p)

    def drop(x: Tensor) -> Tensor:
        position, key = torch.arange(x.numel(), device=x.device).view(x.shape), seed[0]
        if len(seed) > 1:  # x is a transpose or a slice of the tensor that has the mask
            position = seed[1] + (position[..., None] // seed[2::2] * seed[3::2]).sum(-1)
        inner = _mix((position + (key & _LOW)) & _LOW)
        bits = _mix(inner ^ (((position >> 32) + (key >> 32)) & _LOW))
        return x * ((bits >= min(int(p * 2**32), _LOW)).to(x.dtype) * (p < 1 and 1 / (1 - p)))

    return drop
