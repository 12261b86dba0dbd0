"""A learned cycle, `y[b, t] = x[b, t] + scale · table[(index[b] + t) mod cycle]`, in one pass.

Backward gathers for each element of the table the steps that read it, so it needs no atomics.
"""

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .sums import in_parts
from .tiles import RUN, Tile, launch_over_runs, load, load_run, own_block, store, store_run, vector

BLOCK, MOST_PARTIAL_SUMS = tl.constexpr(512), 8


@triton.jit(do_not_specialize=["count"])
def add_cycle_forward_kernel(
    table: tl.tensor, index: tl.tensor, x: tl.tensor, y: tl.tensor, count: tl.tensor,
    length: tl.tensor, channels: tl.tensor, cycle: tl.tensor, scale: float,
) -> None:  # fmt: skip
    i = own_block(0, RUN)
    row = i // channels
    slot = (tl.load(index + row // length, i < count, 0) % cycle + cycle + row % length) % cycle
    learned = load(table, Tile(slot * channels + i % channels, i < count))
    store_run(y, count, load_run(x, count) + learned * scale)


@triton.jit(do_not_specialize=["batch"])
def add_cycle_backward_kernel(
    index: tl.tensor, dy: tl.tensor, sums: tl.tensor, batch: tl.tensor, length: tl.tensor,
    channels: tl.tensor, cycle: tl.tensor, scale: float,
) -> None:  # fmt: skip
    """Grid axis 1 strides over the batch, and `sums` is `[programs, cycle, channels]`."""
    i, total = own_block(0, BLOCK), tl.zeros([BLOCK], tl.float32)
    for b in range(tl.program_id(1), batch, tl.num_programs(1)):
        t = (i // channels + cycle - tl.load(index + b) % cycle) % cycle
        for lap in range(0, length, cycle):
            row = tl.cast(b, tl.int64) * length + t + lap
            total += load(dy, Tile(row * channels + i % channels, t + lap < length))
    store(sums, vector(i, tl.cast(cycle, tl.int64) * channels, tl.program_id(1)), total * scale)


def add_cycle_forward(
    table: Tensor, index: Tensor, x: Tensor | None, length: int, scale: float, y: Tensor
) -> None:
    launch_over_runs(
        add_cycle_forward_kernel, y.numel(), table=table, index=index, x=x, y=y, length=y.shape[1],
        channels=y.shape[2], cycle=len(table), scale=scale,
    )  # fmt: skip


def add_cycle_backward(
    table: Tensor, index: Tensor, x: None, length: int, scale: float, dy: Tensor, dtable: Tensor
) -> None:
    batch, steps, channels = dy.shape
    with in_parts(min(MOST_PARTIAL_SUMS, batch), dtable) as (sums,):
        launch(
            add_cycle_backward_kernel, (blocks(table.numel(), BLOCK), len(sums)), index=index,
            dy=dy, sums=sums, batch=batch, length=steps, channels=channels, cycle=len(table),
            scale=scale,
        )  # fmt: skip
