"""A learned cycle, `y[b, t] = x[b, t] + scale · table[(index[b] + t) mod cycle]`, in one pass.

Backward gathers for each element of the table the steps that read it, so it needs no atomics.
"""

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .sums import in_parts
from .tiles import block_of, launch_over_runs, load, load_run, store_run

BLOCK, MOST_PARTIAL_SUMS = 512, 8


@triton.jit(do_not_specialize=["count"])
def add_cycle_forward_kernel(
    table: tl.tensor, index: tl.tensor, x: tl.tensor, y: tl.tensor, count: tl.tensor,
    length: tl.tensor, channels: tl.tensor, cycle: tl.tensor, scale: float, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    i = block_of(0, BLOCK)
    row = i // channels
    slot = (tl.load(index + row // length, i < count, 0) % cycle + cycle + row % length) % cycle
    total = load(table + slot * channels + i % channels, i < count) * scale
    if x is not None:
        total += load_run(x, count, BLOCK)
    store_run(y, count, total, BLOCK)


@triton.jit(do_not_specialize=["batch"])
def add_cycle_backward_kernel(
    index: tl.tensor, dy: tl.tensor, sums: tl.tensor, batch: tl.tensor, length: tl.tensor,
    channels: tl.tensor, cycle: tl.tensor, scale: float, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Grid axis 1 strides over the batch, and `sums` is `[programs, cycle, channels]`."""
    i = block_of(0, BLOCK)
    total = tl.zeros([BLOCK], tl.float32)
    for b in range(tl.program_id(1), batch, tl.num_programs(1)):
        t = (i // channels + cycle - tl.load(index + b) % cycle) % cycle
        item = dy + tl.cast(b, tl.int64) * length * channels
        for _ in range(tl.cdiv(length, cycle)):
            total += load(item + t * channels + i % channels, t < length)
            t += cycle
    at = sums + tl.program_id(1).to(tl.int64) * cycle * channels + i
    tl.store(at, total * scale, i // channels < cycle)


def add_cycle_forward(
    table: Tensor, index: Tensor, x: Tensor | None, length: int, scale: float, y: Tensor
) -> None:
    launch_over_runs(
        add_cycle_forward_kernel, y.numel(), table=table, index=index, x=x, y=y, length=y.shape[1],
        channels=y.shape[2], cycle=len(table), scale=float(scale),
    )  # fmt: skip


def add_cycle_backward(
    table: Tensor, index: Tensor, x: None, length: int, scale: float, dy: Tensor, dtable: Tensor
) -> None:
    batch, steps, channels = dy.shape
    with in_parts(min(MOST_PARTIAL_SUMS, batch), dtable) as (sums,):
        launch(
            add_cycle_backward_kernel, (blocks(table.numel(), BLOCK), len(sums)), index=index,
            dy=dy, sums=sums, batch=batch, length=steps, channels=channels, cycle=len(table),
            scale=float(scale), BLOCK=BLOCK,
        )  # fmt: skip
