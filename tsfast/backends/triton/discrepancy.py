"""Launchers for the MMD."""

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch
from tsfast.kernels import discrepancy as kernels

TILE, WIDTH = 32, 16
_PROGRAMS = 2048  # a program's loop over the other set is cut until so many share the work


def _pair_mean(a: Tensor, b: Tensor, sigma: Tensor, pull: bool) -> Tensor:
    """Each sample's part of the mean over pairs: of the kernel, or of its pull."""
    tiles = blocks(len(a), TILE), blocks(a.shape[1], WIDTH) if pull else 1
    parts = min(blocks(_PROGRAMS, tiles[0] * tiles[1]), blocks(len(b), TILE))
    result = a.new_empty(parts, *a.shape[: 1 + pull])
    launch(
        kernels.pair_sums, (*tiles, parts),
        a, b, b.T.contiguous(), sigma, *((None, result) if pull else (result, None)),
        len(a), *b.shape, SAME=a is b, TILE=TILE, WIDTH=WIDTH,
    )  # fmt: skip
    return result.sum(0) / (len(a) * (len(b) - (a is b)))


def mmd_forward(x: Tensor, y: Tensor, sigma: Tensor, result: Tensor) -> None:
    x, y = (x - x[0]).contiguous(), (y - x[0]).contiguous()
    xx, yy, xy = (
        _pair_mean(a, b, sigma, False).double().sum() for a, b in ((x, x), (y, y), (x, y))
    )
    result.copy_(xx + yy - 2 * xy)


def mmd_backward(
    x: Tensor, y: Tensor, sigma: Tensor, dresult: Tensor, dx: Tensor | None, dy: Tensor | None
) -> None:
    x, y = (x - x[0]).contiguous(), (y - x[0]).contiguous()
    for own, other, gradient in ((x, y, dx), (y, x, dy)):
        if gradient is not None:
            pull = _pair_mean(own, own, sigma, True) - _pair_mean(own, other, sigma, True)
            torch.mul(pull, 2 * dresult / sigma**2, out=gradient)
