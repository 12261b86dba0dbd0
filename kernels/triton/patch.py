"""Patch embedding. A row is one patch of one series, read in place from the unpadded input.

`size` is (series, length, channels), and `shape` is (patches, patch length, stride, dim).
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, dropout_forward, mask
from .launch import blocks, dense, launch, series_size, strided
from .tiles import (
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
def patch_embed_forward_kernel(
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
def patch_embed_weight_gradient_kernel(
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
def patch_embed_input_gradient_kernel(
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


ROWS, COLUMNS, DEPTH, MOST_PARTIAL_SUMS = 32, 32, 16, 128
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}


def patch_embed_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    (dim, patch_len), rows = weight.shape, y.shape[:3].numel()
    launch(
        patch_embed_forward_kernel, (blocks(rows, ROWS) * blocks(dim, COLUMNS),), strided(x),
        *map(dense, (weight, bias, position)), y, series_size(x),
        (y.shape[2], patch_len, stride, dim), rows, mask(p, seed), DEPTH=DEPTH, **TILE,
    )  # fmt: skip


def patch_embed_backward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, dy: Tensor, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dposition: Tensor | None,
) -> None:  # fmt: skip
    (dim, patch_len), rows, size = weight.shape, dy.shape[:3].numel(), series_size(x)
    shape, grad = (dy.shape[2], patch_len, stride, dim), dy.contiguous()
    if seed is not None:
        dropout_forward(grad, seed, p, grad := torch.empty_like(grad))
    if dposition is not None:
        torch.sum(grad, (0, 1), out=dposition)
    if dbias is not None:
        torch.sum((grad if dposition is None else dposition).view(-1, dim), 0, out=dbias)
    if dweight is not None:
        sums = x.new_empty(min(MOST_PARTIAL_SUMS, blocks(rows, ROWS)), dim, patch_len)
        grid = blocks(dim, COLUMNS) * blocks(patch_len, DEPTH), len(sums)
        args = strided(x), grad, sums, size, shape, rows
        launch(patch_embed_weight_gradient_kernel, grid, *args, DEPTH=DEPTH, **TILE)
        torch.sum(sums, 0, out=dweight)
    if dx is not None:
        series, length, channels = size
        padded = x.new_empty(len(x), channels, length + padding)
        tiles = (blocks(series, ROWS) * blocks(length + padding, COLUMNS),)
        launch(
            patch_embed_input_gradient_kernel,
            tiles,
            grad @ weight,
            padded,
            series,
            length + padding,
            shape,
            **TILE,
        )
        dx.copy_(padded.mT[:, :length])
        dx[:, -1] += padded[..., length:].sum(2)
