"""The real part of a 2-D DFT, `C·X·C − S·X·S`, as small matmuls with the roots of unity.

A program owns a tile of one result, and forms the tiles of `X·C` and `X·S` that it needs in
registers. So a few tokens take one launch, and no complex tensor is stored.
"""

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .tables import roots_of_unity
from .tiles import dot, load, matrix, own_tile, span, store

TILE = tl.constexpr(16)  # its dots keep one warp busy


@triton.jit
def roots_at(roots: tl.tensor, i: tl.tensor, j: tl.tensor, length: tl.tensor) -> tl.tuple:
    """cos and sin of 2π·i·j / length, `[i, j]`."""
    at = roots + 2 * (i[:, None] * j[None, :] % length)
    return tl.load(at), tl.load(at + 1)


@triton.jit
def fourier_mix_kernel(
    x: tl.tensor, row_roots: tl.tensor, column_roots: tl.tensor, y: tl.tensor, rows: tl.tensor,
    columns: tl.tensor, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    item, i, j = own_tile(rows, columns, TILE, TILE)
    total = tl.zeros([TILE, TILE], tl.float32)
    for first_row in range(0, rows, TILE):
        n, even, odd = span(first_row, TILE), tl.zeros_like(total), tl.zeros_like(total)
        for first in range(0, columns, TILE):
            d = span(first, TILE)
            values = load(x, matrix(n, d, rows, columns, item))
            cos, sin = roots_at(column_roots, d, j, columns)
            even = dot(values, cos, even, PRECISION)
            odd = dot(values, sin, odd, PRECISION)
        cos, sin = roots_at(row_roots, i, n, rows)
        total = dot(cos, even, total, PRECISION)
        total = dot(-sin, odd, total, PRECISION)
    store(y, matrix(i, j, rows, columns, item), total)


def fourier_mix_forward(x: Tensor, y: Tensor) -> None:
    rows, columns = x.shape[-2:]
    grid = (x.shape[:-2].numel() * blocks(rows, TILE) * blocks(columns, TILE),)
    launch(
        fourier_mix_kernel, grid, x=x, y=y, row_roots=roots_of_unity(rows, x.device), rows=rows,
        column_roots=roots_of_unity(columns, x.device), columns=columns, num_warps=1, num_stages=1,
    )  # fmt: skip
