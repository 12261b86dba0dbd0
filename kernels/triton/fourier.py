"""The real part of a 2-D DFT, `C·X·C − S·X·S`, as small matmuls with the roots of unity.

A program owns a tile of one result, and forms the tiles of `X·C` and `X·S` that it needs in
registers. So a few tokens take one launch, and no complex tensor is stored.
"""

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch, warps_for
from .tables import roots_of_unity
from .tiles import dot, load_matrix, span, store_matrix

TILE = 16


@triton.jit
def roots_at(roots: tl.tensor, i: tl.tensor, j: tl.tensor, length: tl.tensor) -> tl.tuple:
    """cos and sin of 2π·i·j / length, `[i, j]`."""
    at = roots + 2 * (i[:, None] * j[None, :] % length)
    return tl.load(at), tl.load(at + 1)


@triton.jit
def fourier_mix_kernel(
    x: tl.tensor, row_roots: tl.tensor, column_roots: tl.tensor, y: tl.tensor, rows: tl.tensor,
    columns: tl.tensor, PRECISION: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    tile, across, down = tl.program_id(0).to(tl.int64), tl.cdiv(columns, TILE), tl.cdiv(rows, TILE)
    j, i = span(tile % across * TILE, TILE), span(tile // across % down * TILE, TILE)
    start = tile // across // down * rows * columns
    total = tl.zeros([TILE, TILE], tl.float32)
    for first_row in range(0, rows, TILE):
        n = span(first_row, TILE)
        even, odd = tl.zeros([TILE, TILE], tl.float32), tl.zeros([TILE, TILE], tl.float32)
        for first in range(0, columns, TILE):
            d = span(first, TILE)
            values = load_matrix(x + start, n, d, rows, columns)
            cos, sin = roots_at(column_roots, d, j, columns)
            even = dot(values, cos, even, PRECISION)
            odd = dot(values, sin, odd, PRECISION)
        cos, sin = roots_at(row_roots, i, n, rows)
        total = dot(cos, even, total, PRECISION)
        total = dot(-sin, odd, total, PRECISION)
    store_matrix(y + start, i, j, rows, columns, total)


def fourier_mix_forward(x: Tensor, y: Tensor) -> None:
    rows, columns = x.shape[-2:]
    grid = (x.shape[:-2].numel() * blocks(rows, TILE) * blocks(columns, TILE),)
    launch(
        fourier_mix_kernel, grid, x=x, row_roots=roots_of_unity(rows, x.device),
        column_roots=roots_of_unity(columns, x.device), y=y, rows=rows, columns=columns, TILE=TILE,
        num_warps=warps_for(TILE, TILE), num_stages=1,
    )  # fmt: skip
