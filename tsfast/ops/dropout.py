"""Counter-based dropout, and the seeds for every op that fuses it."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.backends.selection import Unproven
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Linear, Seed
from tsfast.reference.dropout import seeded
from tsfast.reference.precision import HALVES, in_float32


def draw_seed(x: Tensor, p: float = 1.0) -> Tensor | None:
    """A key for one mask, or None if nothing is dropped.

    It comes from torch's generator, which activation checkpointing restores, and stays on the
    device, so that nothing waits for it.
    """
    return torch.randint(2**63 - 1, (1,), device=x.device) if p > 0 else None


def _same_mask(backend: str, grad: Tensor, seed: Tensor, p: float) -> Tensor:
    return _dropout(backend, grad, seed, p)


@primitive(lambda x, seed, p: reference.dropout(x, seeded(p, seed)), adjoint=_same_mask)
def _dropout(x: Linear[Tensor], seed: Seed, p: float) -> Tensor:
    return dense_like(x)


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    """Zeroes each element with probability p and scales the rest by `1 / (1 - p)`.

    Backward regenerates the mask. The random bits are not torch's, except for half
    precision on a GPU, where torch's own kernel runs.
    """
    checks.fraction("p", p)
    if training and p > 0:
        return _checked_dropout(x, p)
    checks.real("x", x)
    return x


@planned(reference.dropout)
def _checked_dropout(x: Tensor, p: float) -> Tensor:
    checks.real("x", x)
    # Widening and narrowing would take two more launches than torch's one.
    if x.dtype in HALVES and type(select(x)) is Unproven:
        return reference.dropout(x, p)
    return _drop(x, p)


def _outermost_first(x: Tensor) -> list[int]:
    order: list[int] = []
    for axis in range(x.dim()):  # sorted() cannot be traced on symbolic strides
        order.insert(len([other for other in order if x.stride(other) >= x.stride(axis)]), axis)
    return order


@in_float32
def _drop(x: Tensor, p: float) -> Tensor:
    backend = select(x)
    if backend == "reference":
        return reference.dropout(x, p)
    # In memory order, so that a permuted tensor needs no copy and keeps its layout.
    if not x.is_contiguous():
        order = _outermost_first(x)
        if (dense := x.permute(order)).is_contiguous():
            return _drop(dense, p).permute([order.index(axis) for axis in range(x.dim())])
    return _dropout(backend, x, draw_seed(x), p)


class Dropout(nn.Dropout):
    """A drop-in `torch.nn.Dropout` that calls `ops.dropout`. It never works in place."""

    def forward(self, input: Tensor) -> Tensor:
        return dropout(input, self.p, self.training)
