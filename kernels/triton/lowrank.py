"""The per-bin matmul with a low-rank kernel, `y[b, c, m] = x[b, c, m] · W[c, m]`.

`W = mix · basis` is `[C, M, N, N]`, and may be far larger than the batch. cuBLAS forms it in pieces
of a few channels and bins, which `bin_matmul_kernel` applies while they are in cache. One buffer
serves every piece of W and of its gradient.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from . import bins
from .bins import Matrices
from .launch import blocks

_PIECE = 1 << 22  # complex values: 32 MB
_MOST_LAUNCH_BOUND = 1 << 19  # values of W up to which a launch takes longer than its matmul


def by_channel(spec: Matrices, *piece: slice) -> Matrices:
    """From `[B, C, bins, frames]` to `[C, bins, B, frames]`, or a piece of that."""
    return spec.viewed(lambda x: x.permute(1, 2, 0, 3)[piece])


def _aligned(pairs: Tensor) -> Tensor:
    """Pairs that can be viewed as complex. In a flat buffer they may lie at an odd offset."""
    flat = pairs.contiguous().view(-1)
    return (flat.clone() if flat.storage_offset() % 2 else flat).view(pairs.shape)


def _complex_matrix(pairs: Tensor) -> Tensor:
    return torch.view_as_complex(pairs).flatten(1)


def is_launch_bound(formed: Tensor) -> bool:
    return formed.numel() <= 2 * _MOST_LAUNCH_BOUND


def form(mix: Tensor, basis: Tensor, formed: Tensor) -> None:
    torch.mm(_complex_matrix(mix), _complex_matrix(basis), out=_complex_matrix(formed))


def factors(mix: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """In the layout that `form` and `factor_gradients` need."""
    return _aligned(mix), _aligned(basis)


def apply(x: Matrices, formed: Tensor, y: Matrices, adjoint: bool = False) -> None:
    """x and y are `by_channel`."""
    kernel = Matrices.of_pairs(formed)
    bins.matmul(x, kernel.H if adjoint else kernel, y, "low-rank spec" if adjoint else "low-rank")


def factor_gradients(
    x: Matrices, dy: Matrices, mix: Tensor, basis: Tensor, dformed: Tensor, dmix: Tensor | None,
    dbasis: Tensor | None, adds: bool = False,
) -> None:  # fmt: skip
    """By way of W's gradient, which overwrites dformed. With `adds`, dbasis is added to."""
    bins.matmul(x.H, dy, Matrices.of_pairs(dformed), "low-rank weight")
    flat = Matrices.of_pairs(dformed.flatten(1, 3))
    if dbasis is not None and is_launch_bound(dformed):
        result = Matrices.of_pairs(dbasis.flatten(1, 3))
        bins.matmul(Matrices.of_pairs(mix).H, flat, result, "basis", add=adds)
    elif dbasis is not None:
        left, right, total = map(_complex_matrix, (mix, dformed, dbasis))
        torch.addmm(total, left.mH, right, beta=int(adds), out=total)
    if dmix is not None:  # a small result from a long sum, which the kernel cuts into parts
        adjoint = Matrices.of_pairs(basis.flatten(1, 3)).H
        bins.sum_over_batch(flat, adjoint, dmix, "mix", arrange=lambda parts: parts[:, None, None])


def _piece_size(channels: int, basis: Tensor) -> tuple[int, int]:
    """Whole bins of all channels where they fit, so that the basis is read once."""
    matrices, channels = max(1, _PIECE // basis.shape[2] ** 2), max(1, channels)
    return blocks(channels, blocks(channels, matrices)), max(1, matrices // channels)


def _pieces(mix: Tensor, basis: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """The channels and bins of each piece, and the memory for it."""
    channels, (_, count, *matrix) = len(mix), basis.shape
    some_channels, some_bins = _piece_size(channels, basis)
    memory = mix.new_empty(some_channels * min(some_bins, count) * math.prod(matrix))
    for m in range(0, count, some_bins):
        for c in range(0, max(1, channels), some_channels):
            shape = min(some_channels, channels - c), min(some_bins, count - m), *matrix
            formed = memory[: math.prod(shape)].view(shape)
            yield slice(c, c + some_channels), slice(m, m + some_bins), formed


def forward_in_pieces(x: Matrices, mix: Tensor, basis: Tensor, y: Matrices) -> None:
    mix, basis = factors(mix, basis)
    for c, m, formed in _pieces(mix, basis):
        form(mix[c], basis[:, m], formed)
        apply(by_channel(x, c, m), formed, by_channel(y, c, m))


def backward_in_pieces(
    x: Matrices, mix: Tensor, basis: Tensor, dy: Matrices, dx: Matrices | None,
    dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    (mix, basis), some_bins = factors(mix, basis), _piece_size(len(mix), basis)[1]
    parts = mix.new_empty(blocks(basis.shape[1], some_bins), *mix.shape)
    for c, m, memory in _pieces(mix, basis):
        grad = by_channel(dy, c, m)
        if dx is not None:
            form(mix[c], basis[:, m], memory)
            apply(grad, memory, by_channel(dx, c, m), adjoint=True)
        if dmix is not None or dbasis is not None:
            factor_gradients(
                by_channel(x, c, m), grad, mix[c], basis[:, m], memory,
                None if dmix is None else parts[m.start // some_bins, c],
                None if dbasis is None else dbasis[:, m], adds=c.start > 0,
            )  # fmt: skip
    if dmix is not None:
        torch.sum(parts, 0, out=dmix)


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, y: Tensor
) -> None:
    forward_in_pieces(Matrices.of_pairs(spec.contiguous()), mix, basis, Matrices.of_pairs(y))


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    x, grad = Matrices.of_pairs(spec.contiguous()), Matrices.of_pairs(dy.contiguous())
    dx = None if dspec is None else Matrices.of_pairs(dspec)
    backward_in_pieces(x, mix, basis, grad, dx, dmix, dbasis)
