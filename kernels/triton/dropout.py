"""Counter-based dropout. The bits are those of csrc/simd/random.h: a hash of seed and position.

A mask is the tuple `(seed pointer, threshold, gain)`, or None where nothing is dropped.
"""

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .tiles import block_of, kernel


@triton.jit
def mix(x: tl.tensor) -> tl.tensor:
    x = (x ^ (x >> 16)) * tl.full([], 0x7FEB352D, tl.uint32)
    x = (x ^ (x >> 15)) * tl.full([], 0x846CA68B, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def drop(values: tl.tensor, position: tl.tensor, mask: tl.tuple) -> tl.tensor:
    """Applies the mask to the elements at these 64-bit row-major positions."""
    if mask is not None:
        key = tl.load(mask[0])
        inner = mix(position.to(tl.uint32) + key.to(tl.uint32))
        bits = mix(inner ^ ((position >> 32).to(tl.uint32) + (key >> 32).to(tl.uint32)))
        values *= tl.where(bits >= tl.cast(mask[1], tl.uint32), mask[2], 0.0)
    return values


@kernel
def dropout_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, mask: tl.tuple, BLOCK: tl.constexpr
) -> None:
    i = block_of(0, BLOCK)
    tl.store(y + i, drop(tl.load(x + i, i < count, 0.0), i, mask), i < count)


BLOCK = 1024


def mask(p: float, seed: Tensor | None) -> tuple[Tensor, int, float] | None:
    if seed is None:
        return None
    threshold = min(int(p * 2**32), 2**32 - 1)
    # As an int32 with the same bits, so that every rate shares one compiled kernel.
    return seed, threshold - (threshold >> 31 << 32), 1 / (1 - p) if p < 1 else 0.0


def dropout_forward(x: Tensor, seed: Tensor, p: float, y: Tensor) -> None:
    grid = (blocks(x.numel(), BLOCK),)
    launch(dropout_kernel, grid, x.contiguous(), y, x.numel(), mask(p, seed), BLOCK=BLOCK)
