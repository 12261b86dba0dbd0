"""The windows of a circular convolution, `[B, L, taps, width]`, and their adjoint.

The convolution is then one matmul. A program owns a run of outputs, and gathers what they read.
"""

from torch import Tensor

import triton
import triton.language as tl

from .tiles import block_of, launch_over_runs, load, store_run


@triton.jit(do_not_specialize=["count"])
def circular_conv_windows_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, length: tl.tensor, taps: tl.tensor,
    width: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    i = block_of(0, BLOCK)
    row, k = i // (taps * width), i // width % taps
    source = row - row % length + (row + k - taps // 2 + length) % length
    store_run(y, count, load(x + source * width + i % width, i < count), BLOCK)


@triton.jit(do_not_specialize=["count"])
def circular_conv_overlap_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, length: tl.tensor, taps: tl.tensor,
    width: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    i = block_of(0, BLOCK)
    row, total = i // width, tl.zeros([BLOCK], tl.float32)
    for k in range(taps):
        source = row - row % length + (row - k + taps // 2 + length) % length
        total += load(x + (source * taps + k) * width + i % width, i < count)
    store_run(y, count, total, BLOCK)


def circular_conv_windows_forward(x: Tensor, taps: int, y: Tensor) -> None:
    sizes = {"length": x.shape[1], "taps": taps, "width": x.shape[-1]}
    launch_over_runs(circular_conv_windows_kernel, y.numel(), x=x, y=y, **sizes)


def circular_conv_overlap_forward(x: Tensor, taps: int, y: Tensor) -> None:
    sizes = {"length": x.shape[1], "taps": taps, "width": x.shape[-1]}
    launch_over_runs(circular_conv_overlap_kernel, y.numel(), x=x, y=y, **sizes)
