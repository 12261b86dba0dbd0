"""The windows of a circular convolution, and their adjoint. A program owns a run of outputs."""

from typing import Any

from torch import Tensor

import triton.language as tl

from .launch import blocks, dense, launch
from .tiles import block_of, kernel


@kernel
def circular_conv_windows_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, size: tl.tuple, BLOCK: tl.constexpr
) -> None:
    length, taps, width = size
    i = block_of(0, BLOCK)
    row, k = i // (taps * width), i // width % taps
    source = row - row % length + (row + k - taps // 2 + length) % length
    tl.store(y + i, tl.load(x + source * width + i % width, i < count, 0.0), i < count)


@kernel
def circular_conv_overlap_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, size: tl.tuple, BLOCK: tl.constexpr
) -> None:
    length, taps, width = size
    i = block_of(0, BLOCK)
    row, total = i // width, tl.zeros([BLOCK], tl.float32)
    for k in range(taps):
        source = row - row % length + (row - k + taps // 2 + length) % length
        total += tl.load(x + (source * taps + k) * width + i % width, i < count, 0.0)
    tl.store(y + i, total, i < count)


BLOCK = 512


def _over_outputs(kernel: Any, x: Tensor, taps: int, y: Tensor) -> None:
    size = x.shape[1], taps, x.shape[-1]
    launch(kernel, (blocks(y.numel(), BLOCK),), dense(x), y, y.numel(), size, BLOCK=BLOCK)


def circular_conv_windows_forward(x: Tensor, taps: int, y: Tensor) -> None:
    _over_outputs(circular_conv_windows_kernel, x, taps, y)


def circular_conv_overlap_forward(x: Tensor, taps: int, y: Tensor) -> None:
    _over_outputs(circular_conv_overlap_kernel, x, taps, y)
