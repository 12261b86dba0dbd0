"""Operators that join, pad, reorder or look up values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.runtime.formula import as_term
from tsfast.serving.builder import Builder, new, require
from tsfast.serving.hidden import is_symbolic
from tsfast.serving.nodes import example_of
from tsfast.serving.views import varies

aten = torch.ops.aten


def _cat(to: Builder, y: Tensor, parts: Sequence[Tensor], axis: int = 0) -> None:
    parts = [x for x in parts if x.numel()]
    for place, part in zip(y.split([x.shape[axis] for x in parts], axis), parts, strict=True):
        to.assign(place, part)


def pad(to: Builder, y: Tensor, x: Tensor, margins: Sequence[int], value: float = 0) -> None:
    """As `F.pad`. A negative margin crops."""
    for back, (before, after) in enumerate(zip(margins[::2], margins[1::2], strict=True), 1):
        length = x.shape[-back] + min(before, 0) + min(after, 0)
        require(length > 0)
        x = x.narrow(-back, max(-before, 0), length)
        start, y, end = y.split([max(before, 0), length, max(after, 0)], -back)
        for margin in (x for x in (start, end) if x.numel()):
            to.assign(margin, value)
    to.assign(y, x)


def _moved(operator: Any, to: Builder, y: Tensor, x: Tensor, *options: Any) -> None:
    """For any operator that only moves values. It is run on their offsets, to see where they go.

    An axis along which the offsets rise evenly becomes a stride, and the rest a table.
    """
    span = 1 + sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    offsets = torch.arange(span, dtype=torch.float64, device="cpu").as_strided(x.shape, x.stride())
    table, strides = operator(offsets.contiguous(), *options).long(), []
    for axis in range(y.dim()):
        steps = table.diff(dim=axis)
        stride = int(steps.min()) if steps.numel() else 0
        is_even = stride >= 0 and bool((steps == stride).all())
        strides.append(stride * is_even)
        table = table.narrow(axis, 0, 1) if is_even else table
    source = x.as_strided((*y.shape, int(table.max()) + 1), (*strides, 1))
    if table.numel() == 1:
        to.assign(y, source[..., -1])
    else:
        to.gather(y, source, table.clone())


def _select(
    to: Builder, y: Tensor, x: Tensor, axis: int, index: Tensor, wraps: bool = False
) -> None:
    """The axes of the index take the place of one axis of x."""
    require(x.dim())
    axis %= x.dim()
    source = x.movedim(axis, -1)[(slice(None),) * axis + (None,) * index.dim()]
    to.gather(y, source, index[(..., *[None] * (x.dim() - 1 - axis))], wraps)


def _index(to: Builder, y: Tensor, x: Tensor, indices: Sequence[Tensor | None]) -> None:
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    if not any(map(varies, given.values())) and not is_symbolic(x):
        return _moved(aten.index, to, y, x, indices)
    if len(given) == 1:
        return _select(to, y, x, *given.popitem(), wraps=True)
    # As in `x[arange(batch), step]`: first the samples, and then each one's steps.
    require([*given] == [0, 1] and example_of(given[0].numel()) <= example_of(x.shape[0]))
    samples = new(*given[0].shape, *x.shape[1:], dtype=x.dtype)
    _select(to, samples, x, 0, given[0], wraps=True)
    steps = given[1][(..., *[None] * (x.dim() - 2))]
    to.gather(y, samples.movedim(given[0].dim(), -1), steps, wraps=True)
    return None


def _gather(to: Builder, y: Tensor, x: Tensor, axis: int, index: Tensor, **_: Any) -> None:
    require(x.dim() == index.dim() > 0)
    axis %= x.dim()
    x = x[tuple(slice(None if i == axis else size) for i, size in enumerate(index.shape))]
    to.gather(y, x.movedim(axis, -1).unsqueeze(axis), index)


def _upsample_linear(to: Builder, y: Tensor, x: Tensor, *options: Any) -> None:
    """torch interpolates the steps' indices, which gives the position of each new step."""
    length = x.shape[2]
    if length == y.shape[2]:
        to.assign(y, x)
        return
    numbers = torch.arange(length, dtype=torch.float64, device="cpu")
    places = aten.upsample_linear1d(numbers[None, None], *options).flatten()
    below = (places + 1e-9).long()
    share = (places - below).float()
    index = torch.stack([below, (below + 1).clamp(max=length - 1)])
    ends = to.gather(new(*y.shape[:2], *index.shape), x[:, :, None, None], index)
    to.assign(y, as_term(ends[:, :, 0]) * (1 - share) + as_term(ends[:, :, 1]) * share)


def _repeat(to: Builder, y: Tensor, x: Tensor, counts: Sequence[int]) -> None:
    sizes = [1] * (y.dim() - x.dim()) + [*x.shape]
    blocks = y.view([n for pair in zip(counts, sizes, strict=True) for n in pair])
    to.assign(blocks, x.view([n for size in sizes for n in (1, size)]))


def _arange(to: Builder, y: Tensor, *ends: Any, **_: Any) -> None:
    start, step = ends[0] if len(ends) > 1 else 0, (*ends[2:], 1)[0]
    require(isinstance(start, int) and isinstance(step, int))
    to.assign(y, to.count(start, step, y.numel()))


_MOVING = [f"{x}{n}d" for x in ("upsample_nearest", "_upsample_nearest_exact") for n in (1, 2)]
RULES: dict[str, Callable[..., None]] = {
    **{name: functools.partial(_moved, getattr(aten, name)) for name in _MOVING},
    "cat": _cat,
    "constant_pad_nd": pad,
    "index_select": lambda to, y, x, axis, index: _select(to, y, x, axis, index.flatten()),
    "embedding": lambda to, y, table, index, *_: _select(to, y, table, 0, index),
    **dict.fromkeys(("index", "_unsafe_index"), _index),
    "repeat": _repeat,
    "arange": _arange,
    "gather": _gather,
    "upsample_linear1d": _upsample_linear,
}
