"""A learned cycle, gathered and added in one pass. `size` is (batch, length, channels, cycle)."""

import triton.language as tl
from tsfast.kernels.tiles import block_of, kernel


@kernel
def add_cycle(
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
def add_cycle_backward(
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
