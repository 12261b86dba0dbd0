"""Launchers for the residual norm."""

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import blocks, dense, launch, power_of_two
from tsfast.kernels import residual as kernels

BLOCK, MOST_PARTIAL_SUMS = 1024, 512


def _tiling(x: Tensor) -> tuple[int, int, dict[str, int]]:
    width, padded = x.shape[-1], power_of_two(x.shape[-1])
    warps = min(16, max(4, padded // 256))
    return (
        x.numel() // width,
        width,
        {"ROWS": max(1, BLOCK // padded), "WIDTH": padded, "num_warps": warps},
    )


def residual_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, y: Tensor,
) -> None:  # fmt: skip
    rows, width, tile = _tiling(x)
    inputs, grid = map(dense, (x, update, weight, bias)), (blocks(rows, tile["ROWS"]),)
    launch(kernels.add_norm, grid, *inputs, y, rows, width, mask(p, seed), eps, **tile)


def residual_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, dy: Tensor, dx: Tensor | None, dupdate: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None,
) -> None:  # fmt: skip
    rows, width, tile = _tiling(x)
    sums = x.new_empty(min(MOST_PARTIAL_SUMS, blocks(rows, tile["ROWS"])), 2, width)
    launch(
        kernels.residual_norm_backward, (len(sums),), *map(dense, (x, update, weight, dy)), dx,
        dupdate, sums, rows, width, mask(p, seed), eps, **tile,
    )  # fmt: skip
    for i, total in enumerate((dweight, dbias)):
        if total is not None:
            torch.sum(sums[:, i], 0, out=total)
