"""Launchers for the periodic embedding."""

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import periodic as kernels

ROWS, COLUMNS, MOST_PARTIAL_SUMS = 16, 32, 128
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}


def periodic_embed_forward(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None, steps: Tensor,
    value: Tensor | None, y: Tensor,
) -> None:  # fmt: skip
    rows, width = steps.numel(), y.shape[-1]
    launch(
        kernels.embed_steps, (blocks(rows, ROWS) * blocks(width, COLUMNS),),
        *map(dense, (omega, phase, position, fraction, steps, value)), y, rows,
        steps.shape[-1:].numel(), width, **TILE,
    )  # fmt: skip


def periodic_embed_backward(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None, steps: Tensor,
    value: None, dy: Tensor, domega: Tensor | None, dphase: Tensor | None,
    dposition: Tensor | None, dfraction: Tensor | None,
) -> None:  # fmt: skip
    if dposition is not None:
        dposition.copy_(dy.sum_to_size(dposition.shape))
    if domega is None and dphase is None and dfraction is None:
        return
    rows, width = steps.numel(), dy.shape[-1]
    grid = blocks(width, COLUMNS), min(MOST_PARTIAL_SUMS, blocks(rows, ROWS))
    sums = dy.new_empty(grid[1], 2, width // 2, 2, dtype=torch.float64)
    dtimes = None if dfraction is None else dy.new_empty(grid[0], *steps.shape)
    inputs = map(dense, (omega, phase, fraction, steps, dy))
    launch(kernels.embed_steps_backward, grid, *inputs, sums, dtimes, rows, width, **TILE)
    for gradient, total in zip((domega, dphase), sums.sum((0, 3)), strict=True):
        if gradient is not None:
            gradient.copy_(total)
    if dtimes is not None:
        torch.sum(dtimes, 0, out=dfraction)
