"""Swaps the last two axes through square tiles, so that both sides move whole lines."""

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .tiles import load_matrix, span, store_matrix

SIDE = 32


@triton.jit
def transposed_copy_kernel(
    x: tl.tensor, y: tl.tensor, rows: tl.tensor, columns: tl.tensor, SIDE: tl.constexpr
) -> None:
    tile, down, across = tl.program_id(0).to(tl.int64), tl.cdiv(rows, SIDE), tl.cdiv(columns, SIDE)
    start = tile // (down * across) * rows * columns
    i, j = span(tile // across % down * SIDE, SIDE), span(tile % across * SIDE, SIDE)
    values = load_matrix(x + start, i, j, rows, columns)
    store_matrix(y + start, j, i, columns, rows, tl.trans(values))


def transposed_copy_forward(x: Tensor, y: Tensor) -> None:
    batch, rows, columns = x.shape
    grid = (batch * blocks(rows, SIDE) * blocks(columns, SIDE),)
    launch(transposed_copy_kernel, grid, x=x, y=y, rows=rows, columns=columns, SIDE=SIDE)
