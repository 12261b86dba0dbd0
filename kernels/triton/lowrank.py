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
from .launch import blocks
from .sums import in_parts

_ALL = slice(0, None)
_PIECE = 1 << 22  # complex values: 32 MB
_MOST_LAUNCH_BOUND = 1 << 19  # values of W up to which a launch takes longer than its matmul


def _by_channel(spec: Tensor, channels: slice, some_bins: slice) -> Tensor:
    """From `[B, C, bins, frames]` to a piece of `[C, bins, B, frames]`."""
    return spec[:, channels, some_bins].movedim(0, 2)


def is_launch_bound(formed: Tensor) -> bool:
    return formed.numel() <= 2 * _MOST_LAUNCH_BOUND


def form(mix: Tensor, x: Tensor, y: Tensor, adjoint: bool = False, add: bool = False) -> None:
    """`y = mix · x`: W from the basis, or with `adjoint` the basis's gradient from that of W."""
    x, y = x.flatten(1, -2), y.flatten(1, -2)
    formed, tensors = x if adjoint else y, (mix, x, y)
    # In a flat buffer, pairs may lie at an odd offset, where torch has no complex view.
    is_odd = any(n % 2 for t in tensors for n in (t.storage_offset(), *t.stride()[:-1]))
    if is_odd or is_launch_bound(formed) or any(t.dtype is not torch.float32 for t in tensors):
        bins.matmul(mix.to(formed.dtype), x, y, "HN" if adjoint else "NN", add=add)
    else:
        a, b, c = map(torch.view_as_complex, tensors)
        torch.addmm(c, a.mH if adjoint else a, b, beta=int(add), out=c)


def _pieces(x: Tensor, basis: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """The channels and bins of each piece, and the memory for it.

    A piece has whole bins of all channels where they fit, so that the basis is read once.
    """
    channels, (_, count, *matrix) = x.shape[1], basis.shape
    matrices = max(1, _PIECE // matrix[0] ** 2)
    some_channels = blocks(channels, blocks(channels, matrices))
    some_bins = min(count, max(1, matrices // channels))
    memory = x.new_empty(some_channels * some_bins * math.prod(matrix))
    for m in range(0, count, some_bins):
        for c in range(0, channels, some_channels):
            shape = min(some_channels, channels - c), min(some_bins, count - m), *matrix
            piece = memory[: math.prod(shape)].view(shape)
            yield slice(c, c + some_channels), slice(m, m + some_bins), piece


def multiply(x: Tensor, mix: Tensor, basis: Tensor, y: Tensor, whole: Tensor | None) -> None:
    """`whole` is W, if it has been formed. mix and basis are contiguous."""
    for c, m, kernel in _pieces(x, basis) if whole is None else [(_ALL, _ALL, whole)]:
        if whole is None:
            form(mix[c], basis[:, m], kernel)
        bins.matmul(_by_channel(x, c, m), kernel, _by_channel(y, c, m))


def through_multiply(
    x: Tensor, mix: Tensor, basis: Tensor, dy: Tensor, whole: Tensor | None, dx: Tensor | None,
    dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    pieces = [*_pieces(x, basis)] if whole is None else [(_ALL, _ALL, x.new_empty(whole.shape))]
    starts = sorted({m.start for _, m, _ in pieces})
    with in_parts(len(starts), dmix) as (dmixes,):
        for c, m, memory in pieces:
            grad = _by_channel(dy, c, m)
            if dx is not None:
                if whole is None:
                    form(mix[c], basis[:, m], memory)
                bins.matmul(grad, memory if whole is None else whole, _by_channel(dx, c, m), "NH")
            if dmix is not None or dbasis is not None:  # by way of W's gradient
                bins.matmul(_by_channel(x, c, m), grad, memory, "HN")
            if dbasis is not None:
                form(mix[c], memory, dbasis[:, m], adjoint=True, add=c.start > 0)
            if dmix is not None:  # a small result from a long sum, which is cut into parts
                part = dmixes[starts.index(m.start), None, None, c]
                bins.sum_over_batch(memory.flatten(1, -2), basis[:, m].flatten(1, -2), part, "NH")


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool, y: Tensor
) -> None:
    multiply(spec.contiguous(), mix.contiguous(), basis.contiguous(), y, None)


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, bfloat16: bool,
    dy: Tensor, dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    spec, mix, basis, dy = (x.contiguous() for x in (spec, mix, basis, dy))
    through_multiply(spec, mix, basis, dy, None, dspec, dmix, dbasis)
