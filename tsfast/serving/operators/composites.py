"""Operators that are recorded as simpler ones, mostly by torch's own decompositions.

Those that move values become arithmetic on an index, which is folded if the sizes are fixed.
"""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host import private

_BY_TORCH = re.compile(
    "(reflection|replication)_pad.d|tril|triu|stack|_(log|safe)_softmax|nansum|linalg_vector_norm"
    "|logsumexp|_prelu_kernel|pixel_shuffle|glu"
)


def _flip(x: Tensor, axes: list[int]) -> Tensor:
    for axis in axes if x.dim() else ():
        x = x.index_select(axis, torch.arange(x.shape[axis] - 1, -1, -1, device="cpu"))
    return x.clone()


def _roll(x: Tensor, shifts: list[int], axes: Sequence[int] = ()) -> Tensor:
    for shift, axis in zip(shifts, axes, strict=False):
        index = (torch.arange(x.shape[axis], device="cpu") - shift) % x.shape[axis]
        x = x.index_select(axis, index)
    return x if axes else _roll(x.flatten(), shifts, [0]).view(x.shape)


def simpler_form(op: Any) -> Any:
    """A function that computes the operator by simpler ones, or None."""
    name = private.schema_of(op).name.removeprefix("aten::")
    if private.is_composite(op) or _BY_TORCH.fullmatch(name):
        return private.decomposition(op)
    return {"flip": _flip, "roll": _roll}.get(name)
