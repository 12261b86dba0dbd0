"""Swaps the last two axes through square tiles, so that both sides move whole lines."""

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .tiles import load, matrix, own_tile, store

SIDE = tl.constexpr(32)


@triton.jit
def transposed_copy_kernel(x: tl.tensor, y: tl.tensor, rows: tl.tensor, columns: tl.tensor) -> None:
    item, i, j = own_tile(rows, columns, SIDE, SIDE)
    values = load(x, matrix(i, j, rows, columns, item))
    store(y, matrix(j, i, columns, rows, item), tl.trans(values))


def transposed_copy_forward(x: Tensor, y: Tensor) -> None:
    batch, rows, columns = x.shape
    grid = (batch * blocks(rows, SIDE) * blocks(columns, SIDE),)
    launch(transposed_copy_kernel, grid, x=x, y=y, rows=rows, columns=columns)
