"""Copies between layouts."""

import math

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.host.private import is_exporting, is_traced
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Linear, primitive
from tsfast.reference.precision import HALVES

_FEWEST_VALUES = 1 << 15  # below this, torch's copy ends before a call of ours has begun
_COPIED = (torch.float32, *HALVES)


def _own_adjoint(backend: str, grad: Tensor, both_ways: bool) -> Tensor:
    copies = both_ways and not grad.mT.is_contiguous()
    return _transposed_copy(backend, grad, True) if copies else grad.mT


@primitive(reference.transposed_copy, adjoint=_own_adjoint)
def _transposed_copy(x: Linear[Tensor], both_ways: Layout[bool]) -> Tensor:
    return x.new_empty(x.shape[0], x.shape[2], x.shape[1])


def _copied(x: Tensor, both_ways: bool) -> Tensor:
    backend = select(x, fewest=_FEWEST_VALUES if is_traced() or 1 not in x.shape[1:] else math.inf)
    return _transposed_copy(backend, x, both_ways)


@planned(reference.transposed_copy)
def transposed_copy(x: Tensor) -> Tensor:
    """`x.mT.contiguous()` for `[B, M, N]`, in cache-sized pieces."""
    checks.real("x", x, ["batch", "rows", "columns"])
    return _copied(x, False)


def dense(x: Tensor) -> Tensor:
    """`x.contiguous()`, by `transposed_copy` where two runs of axes have changed places.

    The gradient then goes back into the layout of x.
    """
    # An exported graph serves any batch, so it must not ask for the size.
    if x.is_contiguous() or is_exporting() or x.numel() < _FEWEST_VALUES or x.dtype not in _COPIED:
        return x.contiguous()
    shape, strides = x.shape, x.stride()
    # In the result's order: leading axes, a run that is innermost in x, and the run outside it.
    end = next((i + 1 for i, stride in enumerate(strides) if stride == 1 and shape[i] > 1), 0)
    for start in range(end if end < len(shape) else 0):
        source = x.permute(*range(start), *range(end, len(shape)), *range(start, end))
        if source.is_contiguous():
            source = source.view(-1, math.prod(shape[end:]), math.prod(shape[start:end]))
            return _copied(source, True).view(shape)
    return x.contiguous()


def for_kernel(x: Tensor | None) -> Tensor | None:
    """`dense(x)`, except on the reference back end, which takes any layout."""
    return x if x is None or x.is_contiguous() or select(x) == "reference" else dense(x)
