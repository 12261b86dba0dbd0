"""The windows of a circular convolution, and their adjoint. A program owns a run of outputs."""

import triton.language as tl
from tsfast.kernels.tiles import block_of, kernel


@kernel
def windows(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, size: tl.tuple, BLOCK: tl.constexpr
) -> None:
    length, taps, width = size
    i = block_of(0, BLOCK)
    row, k = i // (taps * width), i // width % taps
    source = row - row % length + (row + k - taps // 2 + length) % length
    tl.store(y + i, tl.load(x + source * width + i % width, i < count, 0.0), i < count)


@kernel
def overlap(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, size: tl.tuple, BLOCK: tl.constexpr
) -> None:
    length, taps, width = size
    i = block_of(0, BLOCK)
    row, total = i // width, tl.zeros([BLOCK], tl.float32)
    for k in range(taps):
        source = row - row % length + (row - k + taps // 2 + length) % length
        total += tl.load(x + (source * taps + k) * width + i % width, i < count, 0.0)
    tl.store(y + i, total, i < count)
