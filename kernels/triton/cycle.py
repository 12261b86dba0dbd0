"""A learned cycle, gathered and added in one pass. `size` is (batch, length, channels, cycle)."""

import torch
from torch import Tensor

import triton.language as tl

from .launch import blocks, dense, launch
from .tiles import block_of, kernel


@kernel
def add_cycle_forward_kernel(
    table: tl.tensor,
    index: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    count: tl.tensor,
    size: tl.tuple,
    scale: tl.tensor,
    leading: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    size = (leading, size[1], size[2], size[3])
    _, length, channels, cycle = size
    i = block_of(0, BLOCK)
    row = i // channels
    slot = (tl.load(index + row // length, i < count, 0) % cycle + cycle + row % length) % cycle
    total = tl.load(table + slot * channels + i % channels, i < count, 0.0) * scale
    if x is not None:
        total += tl.load(x + i, i < count, 0.0)
    tl.store(y + i, total, i < count)


@kernel
def add_cycle_backward_kernel(
    index: tl.tensor,
    dy: tl.tensor,
    sums: tl.tensor,
    size: tl.tuple,
    scale: tl.tensor,
    leading: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Each element of the table gathers the steps that read it. Grid axis 1 strides over the
    batch, and `sums` is `[programs, cycle, channels]`."""
    size = (leading, size[1], size[2], size[3])
    batch, length, channels, cycle = size
    i = block_of(0, BLOCK)
    total = tl.zeros([BLOCK], tl.float32)
    for b in range(tl.program_id(1), batch, tl.num_programs(1)):
        t = (i // channels + cycle - tl.load(index + b) % cycle) % cycle
        for _ in range(tl.cdiv(length, cycle)):
            total += tl.load(
                dy + (tl.cast(b, tl.int64) * length + t) * channels + i % channels, t < length, 0.0
            )
            t += cycle
    at = sums + tl.program_id(1).to(tl.int64) * cycle * channels + i
    tl.store(at, total * scale, i // channels < cycle)


BLOCK, MOST_PARTIAL_SUMS = 512, 8


def add_cycle_forward(
    table: Tensor, index: Tensor, x: Tensor | None, length: int, scale: float, y: Tensor
) -> None:
    args = *map(dense, (table, index, x)), y, y.numel(), (*y.shape, len(table)), float(scale)
    launch(add_cycle_forward_kernel, (blocks(y.numel(), BLOCK),), *args, BLOCK=BLOCK)


def add_cycle_backward(
    table: Tensor, index: Tensor, x: None, length: int, scale: float, dy: Tensor, dtable: Tensor
) -> None:
    sums = table.new_empty(min(MOST_PARTIAL_SUMS, len(dy)), *table.shape)
    args = dense(index), dense(dy), sums, (*dy.shape, len(table)), float(scale)
    launch(add_cycle_backward_kernel, (blocks(table.numel(), BLOCK), len(sums)), *args, BLOCK=BLOCK)
    torch.sum(sums, 0, out=dtable)
