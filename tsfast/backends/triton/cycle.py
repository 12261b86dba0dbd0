"""Launchers for the learned cycle."""

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import cycle as kernels

BLOCK, MOST_PARTIAL_SUMS = 512, 8


def add_cycle_forward(
    table: Tensor, index: Tensor, x: Tensor | None, length: int, scale: float, y: Tensor
) -> None:
    args = *map(dense, (table, index, x)), y, y.numel(), (*y.shape, len(table)), float(scale)
    launch(kernels.add_cycle, (blocks(y.numel(), BLOCK),), *args, BLOCK=BLOCK)


def add_cycle_backward(
    table: Tensor, index: Tensor, x: None, length: int, scale: float, dy: Tensor, dtable: Tensor
) -> None:
    sums = table.new_empty(min(MOST_PARTIAL_SUMS, len(dy)), *table.shape)
    args = dense(index), dense(dy), sums, (*dy.shape, len(table)), float(scale)
    launch(
        kernels.add_cycle_backward, (blocks(table.numel(), BLOCK), len(sums)), *args, BLOCK=BLOCK
    )
    torch.sum(sums, 0, out=dtable)
