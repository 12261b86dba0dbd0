"""Counter-based dropout, and the seeds for every op that fuses it."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import native, select
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Linear, Seed
from tsfast.reference.dropout import seeded
from tsfast.reference.precision import in_float32

_MOST_STORED = 768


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


def stored_mask(backend: str, x: Tensor, p: float) -> Tensor | None:
    """The kernels' mask, for an x so small that a backward in Python would take most time."""
    if backend != "cpu" or not p or not x.requires_grad or select(x, fewest=_MOST_STORED) == "cpu":
        return None
    factors = x.new_ones(x.shape)
    native.cpu_kernels()["dropout_forward"](factors, draw_seed(x), p, factors)
    return factors


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    """Zeroes each element with probability p and scales the rest by `1 / (1 - p)`.

    No large mask is stored: backward draws it again. The random bits are not torch's.
    """
    checks.real("x", x)
    checks.fraction("p", p)
    return _drop(x, p) if training and p > 0 else x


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
    if (factors := stored_mask(backend, x, p)) is not None:
        return x * factors
    return _dropout(backend, x, draw_seed(x), p)


class Dropout(nn.Dropout):
    """`torch.nn.Dropout` on `dropout`. It never works in place."""

    def forward(self, input: Tensor) -> Tensor:
        return dropout(input, self.p, self.training)
