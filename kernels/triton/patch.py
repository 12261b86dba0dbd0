"""Patch embedding, `dropout(patches · weightᵀ + bias + position)`.

A row is one patch of one series. It is read in place from the unpadded input, so the overlapping
patches are never stored.
"""

from typing import NamedTuple

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_forward, dropout_mask
from .launch import blocks, dense, launch, warps_for
from .tiles import (
    Series,
    Shape,
    as_series,
    load_matrix,
    load_vector,
    series_sizes,
    series_start,
    span,
    split_block,
    store_matrix,
)

ROWS, COLUMNS, DEPTH, MOST_PARTIAL_SUMS = 32, 32, 16, 128


class Patching(NamedTuple):
    patches: tl.tensor  # of one series
    steps: tl.tensor  # of one patch
    stride: tl.tensor


@triton.jit
def load_patches(
    x: Series, rows: tl.tensor, d: tl.tensor, shape: Shape, patching: Patching
) -> tl.tensor:
    series, first = rows // patching.patches, rows % patching.patches * patching.stride
    t = tl.minimum(first[:, None] + d[None, :], shape.length - 1)
    inside = (series < shape.series)[:, None] & (d < patching.steps)[None, :]
    at = series_start(x, series, shape)[:, None] + t * x.step_stride
    return tl.load(at, inside, 0.0).to(tl.float32)


@triton.jit(do_not_specialize=["count", "rows"])
def patch_embed_forward_kernel(
    x: Series, weight: tl.tensor, bias: tl.tensor, position: tl.tensor, y: tl.tensor,
    count: tl.tensor, length: tl.tensor, channels: tl.tensor, patching: Patching, rows: tl.tensor,
    dim: tl.tensor, mask: Mask,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    shape, total = Shape(count, length, channels), tl.zeros([ROWS, COLUMNS], tl.float32)
    i, j = split_block(dim, ROWS, COLUMNS)
    for first in range(0, patching.steps, DEPTH):
        d = span(first, DEPTH)
        left = load_patches(x, i, d, shape, patching)
        right = tl.trans(load_matrix(weight, j, d, dim, patching.steps))
        total = tl.dot(left, right, total, input_precision=PRECISION)
    if bias is not None:
        total += load_vector(bias, j, dim)[None, :]
    if position is not None:
        total += load_matrix(position, i % patching.patches, j, patching.patches, dim)
    store_matrix(y, i, j, rows, dim, drop(total, i[:, None] * dim + j[None, :], mask))


@triton.jit(do_not_specialize=["count", "rows"])
def patch_embed_weight_gradient_kernel(
    x: Series, grad: tl.tensor, sums: tl.tensor, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, patching: Patching, rows: tl.tensor, dim: tl.tensor,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Grid axis 1 strides over the rows. `sums` is `[programs, dim, patch length]`."""
    shape, total = Shape(count, length, channels), tl.zeros([COLUMNS, DEPTH], tl.float32)
    j, d = split_block(patching.steps, COLUMNS, DEPTH)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        left, right = load_matrix(grad, i, j, rows, dim), load_patches(x, i, d, shape, patching)
        total = tl.dot(tl.trans(left), right, total, input_precision=PRECISION)
    own = sums + tl.program_id(1).to(tl.int64) * dim * patching.steps
    store_matrix(own, j, d, dim, patching.steps, total)


@triton.jit(do_not_specialize=["count"])
def patch_embed_input_gradient_kernel(
    dpatches: tl.tensor, dpadded: tl.tensor, count: tl.tensor, length: tl.tensor,
    patching: Patching, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Each step of the padded series sums the patches that cover it."""
    patches, steps, stride = patching
    s, t = split_block(length, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for back in range(tl.cdiv(steps, stride)):
        n, step = t // stride - back, t % stride + back * stride
        inside = (s < count)[:, None] & ((n >= 0) & (n < patches) & (step < steps))[None, :]
        at = (s[:, None] * patches + n[None, :]) * steps + step[None, :]
        total += tl.load(dpatches + at, inside, 0.0)
    store_matrix(dpadded, s, t, count, length, total)


def patch_embed_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    (dim, steps), rows = weight.shape, y.shape[:3].numel()
    launch(
        patch_embed_forward_kernel, (blocks(rows, ROWS) * blocks(dim, COLUMNS),), x=as_series(x),
        weight=dense(weight), bias=dense(bias), position=dense(position), y=y, **series_sizes(x),
        patching=Patching(y.shape[2], steps, stride), rows=rows, dim=dim, ROWS=ROWS, DEPTH=DEPTH,
        COLUMNS=COLUMNS, mask=dropout_mask(p, seed), num_warps=warps_for(ROWS, COLUMNS),
    )  # fmt: skip


def patch_embed_backward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, dy: Tensor, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dposition: Tensor | None,
) -> None:  # fmt: skip
    (dim, steps), rows, grad = weight.shape, dy.shape[:3].numel(), dy.contiguous()
    patching = Patching(dy.shape[2], steps, stride)
    if seed is not None:
        dropout_forward(grad, seed, p, grad := torch.empty_like(grad))
    if dposition is not None:
        torch.sum(grad, (0, 1), out=dposition)
    if dbias is not None:
        torch.sum((grad if dposition is None else dposition).view(-1, dim), 0, out=dbias)
    if dweight is not None:
        programs = min(MOST_PARTIAL_SUMS, blocks(rows, ROWS))
        sums = x.new_empty(programs, dim, steps, dtype=torch.float32)
        grid = blocks(dim, COLUMNS) * blocks(steps, DEPTH), programs
        launch(
            patch_embed_weight_gradient_kernel, grid, x=as_series(x), grad=grad, sums=sums,
            **series_sizes(x), patching=patching, rows=rows, dim=dim, ROWS=ROWS, COLUMNS=COLUMNS,
            DEPTH=DEPTH, num_warps=warps_for(COLUMNS, DEPTH),
        )  # fmt: skip
        torch.sum(sums, 0, out=dweight)
    if dx is not None:
        batch, length, channels = x.shape
        padded = x.new_empty(batch, channels, length + padding)
        tiles = blocks(batch * channels, ROWS) * blocks(length + padding, COLUMNS)
        launch(
            patch_embed_input_gradient_kernel, (tiles,), dpatches=grad @ weight, dpadded=padded,
            count=batch * channels, length=length + padding, patching=patching, ROWS=ROWS,
            COLUMNS=COLUMNS,
        )  # fmt: skip
        dx.copy_(padded.mT[:, :length])
        dx[:, -1] += padded[..., length:].sum(2)
