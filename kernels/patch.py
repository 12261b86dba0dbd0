"""Patch embedding. A row is one patch of one series, read in place from the unpadded input.

`size` is (series, length, channels), and `shape` is (patches, patch length, stride, dim).
"""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.tiles import (
    kernel,
    load_matrix,
    series_start,
    span,
    split_block,
    store_matrix,
)


@triton.jit
def load_patches(
    x: tl.tuple, rows: tl.tensor, steps: tl.tensor, size: tl.tuple, shape: tl.tuple
) -> tl.tensor:
    t = tl.minimum((rows % shape[0] * shape[2])[:, None] + steps[None, :], size[1] - 1)
    inside = (rows // shape[0] < size[0])[:, None] & (steps < shape[1])[None, :]
    return tl.load(series_start(x, rows // shape[0], size[2])[:, None] + t * x[2], inside, 0.0)


@kernel
def embed_patches(
    x: tl.tuple, weight: tl.tensor, bias: tl.tensor, position: tl.tensor, y: tl.tensor,
    size: tl.tuple, shape: tl.tuple, rows: tl.tensor, mask: tl.tuple,
    leading: tl.tensor,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    patches, patch_len, _, dim = shape
    i, j = split_block(dim, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, patch_len, DEPTH):
        d = span(first, DEPTH)
        right = tl.trans(load_matrix(weight, j, d, dim, patch_len))
        total = tl.dot(load_patches(x, i, d, size, shape), right, total, input_precision=PRECISION)
    if bias is not None:
        total += tl.load(bias + j, j < dim, 0.0)[None, :]
    if position is not None:
        total += load_matrix(position, i % patches, j, patches, dim)
    store_matrix(y, i, j, rows, dim, drop(total, i[:, None] * dim + j[None, :], mask))


@kernel
def patch_weight_gradient(
    x: tl.tuple,
    grad: tl.tensor,
    sums: tl.tensor,
    size: tl.tuple,
    shape: tl.tuple,
    rows: tl.tensor,
    leading: tl.tensor,
    PRECISION: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Grid axis 1 strides over the rows. `sums` is `[programs, dim, patch length]`."""
    size = (leading, size[1], size[2])
    _, patch_len, _, dim = shape
    j, d = split_block(patch_len, COLUMNS, DEPTH)
    total = tl.zeros([COLUMNS, DEPTH], tl.float32)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        left = tl.trans(load_matrix(grad, i, j, rows, dim))
        total = tl.dot(left, load_patches(x, i, d, size, shape), total, input_precision=PRECISION)
    store_matrix(
        sums + tl.program_id(1).to(tl.int64) * dim * patch_len, j, d, dim, patch_len, total
    )


@kernel
def fold_patches(
    dpatches: tl.tensor,
    dpadded: tl.tensor,
    series: tl.tensor,
    length: tl.tensor,
    shape: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Each step of the padded series sums the patches that cover it."""
    patches, patch_len, stride, _ = shape
    s, t = split_block(length, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for back in range(tl.cdiv(patch_len, stride)):
        n, step = t // stride - back, t % stride + back * stride
        inside = (s < series)[:, None] & ((n >= 0) & (n < patches) & (step < patch_len))[None, :]
        total += tl.load(
            dpatches + (s[:, None] * patches + n[None, :]) * patch_len + step[None, :], inside, 0.0
        )
    store_matrix(dpadded, s, t, series, length, total)
