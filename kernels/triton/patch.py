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
from .launch import blocks, dot_precision, launch, warps_for
from .mlp import Slots
from .series import Series, Shape, series_sizes, series_start
from .sums import floats, in_parts, sum_into
from .tiles import dot, load, load_matrix, load_vector, span, split_block, store_matrix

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
    return load(at, inside)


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
        total = dot(left, right, total, PRECISION)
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
        total = dot(tl.trans(left), right, total, PRECISION)
    own = sums + tl.program_id(1).to(tl.int64) * dim * patching.steps
    store_matrix(own, j, d, dim, patching.steps, total)


def patch_embed_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    (dim, steps), rows = weight.shape, y.shape[:3].numel()
    launch(
        patch_embed_forward_kernel, (blocks(rows, ROWS) * blocks(dim, COLUMNS),), x=x,
        weight=weight, bias=bias, position=position, y=y, **series_sizes(x),
        patching=Patching(y.shape[2], steps, stride), rows=rows, dim=dim, ROWS=ROWS, DEPTH=DEPTH,
        COLUMNS=COLUMNS, mask=dropout_mask(p, seed), PRECISION=dot_precision(y.dtype),
        num_warps=warps_for(ROWS, COLUMNS),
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
    sum_into(dposition, grad, (0, 1))
    sum_into(dbias, (grad if dposition is None else dposition).view(-1, dim))
    if dweight is not None:
        with in_parts(min(MOST_PARTIAL_SUMS, blocks(rows, ROWS)), dweight) as (sums,):
            launch(
                patch_embed_weight_gradient_kernel,
                (blocks(dim, COLUMNS) * blocks(steps, DEPTH), len(sums)), x=x, grad=grad, sums=sums,
                **series_sizes(x), patching=patching, rows=rows, dim=dim,
                PRECISION=dot_precision(dy.dtype), ROWS=ROWS, COLUMNS=COLUMNS, DEPTH=DEPTH,
                num_warps=warps_for(COLUMNS, DEPTH),
            )  # fmt: skip
    if dx is not None:
        (batch, length, channels), dpatches = x.shape, floats(x, *dy.shape[:3], steps)
        Slots(rows, dy.dtype).linear(grad, weight.T[None], dpatches)
        shape = batch, channels, length + padding
        padded = torch.ops.aten.unfold_backward(dpatches, shape, 2, steps, stride).mT
        padded[:, length - 1].add_(padded[:, length:].sum(1))
        dx.copy_(padded[:, :length])
