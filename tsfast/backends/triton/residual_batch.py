"""Launchers for the residual batch norm, and the residual alone."""

from torch import Tensor

from tsfast.backends.triton.dropout import BLOCK, mask
from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import residual_batch as kernels

ROWS, COLUMNS, PARTS = 64, 16, 128
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}


def _tiling(x: Tensor) -> tuple[int, int, tuple[int, int]]:
    rows, width = x.numel() // x.shape[-1], x.shape[-1]
    return rows, width, (blocks(width, COLUMNS), max(1, min(PARTS, blocks(rows, ROWS))))


def residual_dropout_forward(
    update: Tensor, seed: Tensor | None, x: Tensor | None, p: float, y: Tensor
) -> None:
    args = dense(update), dense(x), y, y.numel(), mask(p, seed)
    launch(kernels.add_dropped, (blocks(y.numel(), BLOCK),), *args, BLOCK=BLOCK)


def residual_batch_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, y: Tensor, mean: Tensor, variance: Tensor, total: Tensor,
) -> None:  # fmt: skip
    (rows, width, grid), x = _tiling(x), x.contiguous()
    parts, total = x.new_empty(3, grid[1], width), x if update is None else total
    sizes = rows, width
    launch(
        kernels.batch_moments, grid, x, dense(update), total, parts, *sizes, mask(p, seed), **TILE
    )
    launch(
        kernels.batch_norm, grid, total, parts, dense(weight), dense(bias), y, mean, variance,
        *sizes, eps, PARTS=PARTS, **TILE,
    )  # fmt: skip


def residual_batch_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, mean: Tensor, variance: Tensor, total: Tensor, dy: Tensor,
    *gradients: Tensor | None,
) -> None:  # fmt: skip
    rows, width, grid = _tiling(dy)
    parts, inputs = (
        dy.new_empty(2, grid[1], width),
        (dense(x if update is None else total), dense(dy)),
    )
    launch(kernels.batch_sums, grid, *inputs, mean, parts, rows, width, **TILE)
    launch(
        kernels.residual_batch_norm_backward, grid, *inputs, parts, dense(weight), mean, variance,
        *gradients, rows, width, mask(p, seed), eps, PARTS=PARTS, **TILE,
    )  # fmt: skip
