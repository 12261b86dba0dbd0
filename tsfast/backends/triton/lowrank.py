"""Launchers for the low-rank per-bin product.

The kernel is formed a piece at a time, in a buffer that stays in a GPU's L2, and used at once.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from tsfast.backends.triton.bins import as_complex, matmul

PIECE = 1 << 21  # complex elements


def _pieces(channels: int, basis: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yields channels, bins and a buffer `[channels, bins, N, N]` for them."""
    _, bins, frames, _ = basis.shape
    most_bins = max(1, min(bins, PIECE // (channels * frames**2)))
    most_channels = max(1, min(channels, PIECE // (most_bins * frames**2)))
    buffer = basis.new_empty(most_channels, most_bins, frames, frames)
    for m in range(0, bins, most_bins):
        for c in range(0, channels, most_channels):
            yield (
                slice(c, c + most_channels),
                slice(m, m + most_bins),
                buffer[: channels - c, : bins - m],
            )


def _by_channel(spec: Tensor) -> Tensor:
    """Complex `[channels, bins, batch, frames]`."""
    return as_complex(spec).permute(1, 2, 0, 3)


def _multiply(x: Tensor, mix: Tensor, basis: Tensor, y: Tensor, adjoint: bool) -> None:
    for c, m, weight in _pieces(len(mix), basis):
        matmul(mix[c], basis[:, m].flatten(1), weight.flatten(1))
        matmul(x[c, m], weight.mH if adjoint else weight, y[c, m])


def lowrank_product_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, y: Tensor
) -> None:
    _multiply(_by_channel(spec), as_complex(mix), as_complex(basis), _by_channel(y), False)


def lowrank_product_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    x, grad, mix, basis = _by_channel(spec), _by_channel(dy), as_complex(mix), as_complex(basis)
    if dspec is not None:
        _multiply(grad, mix, basis, _by_channel(dspec), True)
    if dmix is None and dbasis is None:
        return
    dmix, dbasis = (None if d is None else torch.view_as_complex(d.zero_()) for d in (dmix, dbasis))
    for c, m, dweight in _pieces(len(mix), basis):
        matmul(x[c, m].mH, grad[c, m], dweight)
        if dmix is not None:  # few outputs and a long sum, which the BLAS splits well
            dmix[c].addmm_(dweight.flatten(1), basis[:, m].flatten(1).mH)
        if dbasis is not None:
            dbasis[:, m].flatten(1).addmm_(mix[c].mH, dweight.flatten(1))
