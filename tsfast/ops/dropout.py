"""Counter-based dropout, and the seeds for every op that fuses it."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Linear, Seed, primitive

MOST_RENUMBERED = 2**32 - 1  # positions in a mask that is transposed or sliced

Cut = tuple[int, int, int, int]  # of a slice: the axis, its whole size, the start and the step

_generator = contextvars.ContextVar[torch.Generator | None]("generator", default=None)


class _RenumberedRate(float):
    """A rate that also tells `draw_seed` how to number the elements. See csrc/simd/random.h."""

    numbering: list[int]


def _renumbered(p: float, shape: Sequence[int], axes: Sequence[int], cut: Cut | None) -> float:
    """The rate for a tensor of this shape that is `whole[cut].permute(axes)`, with whole's mask."""
    sizes = [shape[axes.index(axis)] for axis in range(len(axes))]
    axis, whole, start, step = cut or (0, sizes[0], 0, 1)
    sizes[axis] = whole
    strides = [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]
    numbering, period, covered = [start * strides[axis]], 1, 0
    strides[axis] *= step
    for size, own in zip(reversed(shape), reversed(axes), strict=True):
        if size > 1:
            numbering += [period, strides[own] - covered] if strides[own] != covered else []
            period, covered = period * size, strides[own] * size
    if numbering in ([0], [0, 1, 1]):
        return p
    rate = _RenumberedRate(p)
    rate.numbering = numbering if period > 1 else [*numbering, 1, 1]
    return rate


def renumbering(op: Callable[..., Any]) -> Callable[..., Any]:
    """An op whose dropout has the mask of another tensor, for `accelerate`'s rules.

    The result takes `(*args, p=, axes=, cut=)`. What the op drops is `whole[cut].permute(axes)`. It
    has the shape of the first argument, or with `width=` that size along the last axis.
    """

    @planned()
    @functools.wraps(op)
    def renumbered(args: Any, p: float, axes: Any, cut: Any, width: Any, options: Any) -> Any:
        *rows, last = args[0].shape
        return op(*args, p=_renumbered(p, [*rows, width or last], axes, cut), **options)

    def call(*args: Any, p: float, axes: Any, cut: Any, width: Any = None, **options: Any) -> Any:
        is_symbolic = type(args[0]) is not Tensor and any(type(n) is not int for n in args[0].shape)
        if not p or is_symbolic or (cut is None and list(axes) == sorted(axes)):
            return op(*args, p=p, **options)
        return renumbered(args, p, axes, cut, width, options)

    return call


@contextlib.contextmanager
def private_seeds() -> Iterator[None]:
    """Has `draw_seed` give one fixed sequence in this thread, and leave torch's generator alone.

    A call plan draws by itself, so this is for calls that are observed, as by saved-tensor hooks.
    """
    token = _generator.set(torch.Generator().manual_seed(0))
    try:
        yield
    finally:
        _generator.reset(token)


def draw_seed(x: Tensor, p: float = 1.0) -> Tensor | None:
    """A key for one mask, or None if nothing is dropped or the reference back end draws its own.

    It comes from torch's generator, which activation checkpointing restores, and stays on the
    device, so that nothing waits for it.
    """
    if not p > 0 or select(x) == "reference":
        return None
    if not torch.compiler.is_dynamo_compiling() and (generator := _generator.get()):
        key = torch.randint(2**63 - 1, (1,), generator=generator, device="cpu").to(x.device)
    else:
        key = torch.randint(2**63 - 1, (1,), device=x.device)
    if isinstance(p, _RenumberedRate):
        return torch.cat([key, torch.tensor(p.numbering, device=x.device)])
    return key


@primitive(reference.dropout)
def _dropout(x: Linear[Tensor], seed: Seed, p: float) -> Tensor:
    return dense_like(x)


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    """Zeroes each element with probability p and scales the rest by `1 / (1 - p)`.

    Backward regenerates the mask. The random bits are not torch's.
    """
    checks.fraction("p", p)
    if training and p > 0:
        return _checked_dropout(x, p)
    checks.real("x", x)
    return x


def _outermost_first(x: Tensor) -> list[int]:
    order: list[int] = []
    for axis in range(x.dim()):  # sorted() cannot be traced on symbolic strides
        order.insert(len([other for other in order if x.stride(other) >= x.stride(axis)]), axis)
    return order


@planned(reference.dropout)
def _checked_dropout(x: Tensor, p: float) -> Tensor:
    checks.real("x", x)
    backend = select(x)
    if x.is_contiguous() or backend == "reference" or isinstance(p, _RenumberedRate):
        return _dropout(backend, x, draw_seed(x, p), p)
    # The result has torch's layout, and a permuted tensor is read where it lies.
    order = _outermost_first(x)
    if not x.permute(order).is_contiguous():
        order = _outermost_first(x := x.clone())
    if torch.compiler.is_compiling() or x.numel() > MOST_RENUMBERED:
        y = _dropout(backend, x, draw_seed(x), p).permute(order).contiguous()
    else:
        x = x.permute(order)
        y = _dropout(backend, x, draw_seed(x, _renumbered(p, x.shape, order, None)), p)
    return y.permute([order.index(axis) for axis in range(x.dim())])


class Dropout(nn.Dropout):
    """A drop-in `torch.nn.Dropout` that calls `ops.dropout`. It never works in place.

    Examples:
        >>> ops.Dropout(0.5)(torch.ones(1000)).unique()
        tensor([0., 2.])
    """

    def forward(self, input: Tensor) -> Tensor:
        return dropout(input, self.p, self.training)
