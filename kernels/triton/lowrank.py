"""The per-bin matmul with a low-rank kernel, `y[b, c, m] = x[b, c, m] · W[c, m]`.

`W = mix · basis` is `[C, M, N, N]`, and may be far larger than the batch. So it is formed in pieces
of a few channels and bins, which `bin_matmul_kernel` applies while they are in cache. One buffer
serves every piece of W and of its gradient. cuBLAS forms them in float32. It has no complex half
precision, so there that kernel does.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from . import bins
from .bins import Matrices
from .launch import blocks
from .sums import in_parts

_ALL = slice(0, None)
_PIECE = 1 << 22  # complex values: 32 MB
_MOST_LAUNCH_BOUND = 1 << 19  # values of W up to which a launch takes longer than its matmul


def _by_channel(spec: Matrices, channels: slice, some_bins: slice) -> Matrices:
    """From `[B, C, bins, frames]` to a piece of `[C, bins, B, frames]`."""
    return spec.viewed(lambda x: x.permute(1, 2, 0, 3)[channels, some_bins])


def _matrix(pairs: Tensor) -> Matrices:
    return Matrices.of_pairs(pairs.flatten(1, -2))


def _for_cublas(*pairs: Tensor) -> list[Tensor]:
    """As complex matrices, if all can be. In a flat buffer, pairs may lie at an odd offset."""
    is_odd = any(n % 2 for x in pairs for n in (x.storage_offset(), *x.stride()[:-1]))
    if is_odd or any(x.dtype is not torch.float32 for x in pairs):
        return []
    return [torch.view_as_complex(x).flatten(1) for x in pairs]


def is_launch_bound(formed: Tensor) -> bool:
    return formed.numel() <= 2 * _MOST_LAUNCH_BOUND


def form(mix: Tensor, basis: Tensor, formed: Tensor) -> None:
    if matrices := _for_cublas(mix, basis, formed):
        left, right, result = matrices
        torch.mm(left, right, out=result)
    else:
        bins.matmul(_matrix(mix.to(formed.dtype)), _matrix(basis), _matrix(formed), "form")


def _basis_gradient(mix: Tensor, dformed: Tensor, dbasis: Tensor, adds: bool) -> None:
    if not is_launch_bound(dformed) and (matrices := _for_cublas(mix, dformed, dbasis)):
        left, right, total = matrices
        torch.addmm(total, left.mH, right, beta=int(adds), out=total)
    else:
        adjoint = _matrix(mix.to(dformed.dtype)).H
        bins.matmul(adjoint, _matrix(dformed), _matrix(dbasis), "basis", add=adds)


def _pieces(x: Matrices, basis: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """The channels and bins of each piece, and the memory for it.

    A piece has whole bins of all channels where they fit, so that the basis is read once.
    """
    channels, (_, count, *matrix) = x.real.shape[1], basis.shape
    matrices = max(1, _PIECE // matrix[0] ** 2)
    some_channels = blocks(channels, blocks(channels, matrices))
    some_bins = min(count, max(1, matrices // channels))
    memory = x.real.new_empty(some_channels * some_bins * math.prod(matrix))
    for m in range(0, count, some_bins):
        for c in range(0, channels, some_channels):
            shape = min(some_channels, channels - c), min(some_bins, count - m), *matrix
            piece = memory[: math.prod(shape)].view(shape)
            yield slice(c, c + some_channels), slice(m, m + some_bins), piece


def multiply(x: Matrices, mix: Tensor, basis: Tensor, y: Matrices, whole: Tensor | None) -> None:
    """`whole` is W, if it has been formed. mix and basis are contiguous."""
    for c, m, memory in _pieces(x, basis) if whole is None else [(_ALL, _ALL, whole)]:
        if whole is None:
            form(mix[c], basis[:, m], memory)
        kernel = Matrices.of_pairs(memory)
        bins.matmul(_by_channel(x, c, m), kernel, _by_channel(y, c, m), "low-rank")


def through_multiply(
    x: Matrices, mix: Tensor, basis: Tensor, dy: Matrices, whole: Tensor | None,
    dx: Matrices | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    if whole is None:
        pieces = list(_pieces(x, basis))
    else:
        pieces = [(_ALL, _ALL, x.real.new_empty(whole.shape))]
    starts = sorted({m.start for _, m, _ in pieces})
    with in_parts(len(starts), dmix) as (dmixes,):
        for c, m, memory in pieces:
            grad = _by_channel(dy, c, m)
            if dx is not None:
                if whole is None:
                    form(mix[c], basis[:, m], memory)
                kernel = Matrices.of_pairs(memory if whole is None else whole)
                bins.matmul(grad, kernel.H, _by_channel(dx, c, m), "low-rank spec")
            if dmix is not None or dbasis is not None:  # by way of W's gradient
                bins.matmul(_by_channel(x, c, m).H, grad, Matrices.of_pairs(memory), "low-rank W")
            if dbasis is not None:
                _basis_gradient(mix[c], memory, dbasis[:, m], adds=c.start > 0)
            if dmix is not None:  # a small result from a long sum, which is cut into parts
                bins.sum_over_batch(
                    _matrix(memory), _matrix(basis[:, m]).H, dmixes[starts.index(m.start), c],
                    "mix", arrange=lambda parts: parts[:, None, None],
                )  # fmt: skip


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool, y: Tensor
) -> None:
    x, result = Matrices.of_pairs(spec.contiguous()), Matrices.of_pairs(y)
    multiply(x, mix.contiguous(), basis.contiguous(), result, None)


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool,
    dy: Tensor, dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    x, grad = Matrices.of_pairs(spec.contiguous()), Matrices.of_pairs(dy.contiguous())
    dx = None if dspec is None else Matrices.of_pairs(dspec)
    through_multiply(x, mix.contiguous(), basis.contiguous(), grad, None, dx, dmix, dbasis)
