"""Swaps the last two axes through square tiles, so that both sides move whole lines."""

import triton.language as tl
from tsfast.kernels.tiles import kernel, load_matrix, span, store_matrix


@kernel
def transposed(
    x: tl.tensor, y: tl.tensor, rows: tl.tensor, columns: tl.tensor, SIDE: tl.constexpr
) -> None:
    tile, down, across = tl.program_id(0).to(tl.int64), tl.cdiv(rows, SIDE), tl.cdiv(columns, SIDE)
    start = tile // (down * across) * rows * columns
    i, j = span(tile // across % down * SIDE, SIDE), span(tile % across * SIDE, SIDE)
    values = load_matrix(x + start, i, j, rows, columns)
    store_matrix(y + start, j, i, columns, rows, tl.trans(values))
