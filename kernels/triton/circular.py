"""The windows of a circular convolution, `[B, L, taps, width]`, and their adjoint.

The convolution is then one matmul. A program owns a run of outputs, and gathers what they read.
"""

import triton
import triton.language as tl
from torch import Tensor

from .tiles import RUN, Tile, launch_over_runs, load, own_block, store_run


@triton.jit(do_not_specialize=["count"])
def circular_conv_kernel(
    x: tl.tensor, y: tl.tensor, count: tl.tensor, length: tl.tensor, taps: tl.tensor,
    width: tl.tensor, ADJOINT: tl.constexpr,
) -> None:  # fmt: skip
    i = own_block(0, RUN)
    if ADJOINT:
        row, total = i // width, tl.zeros([RUN], tl.float32)
        for k in range(taps):
            source = row - row % length + (row - k + taps // 2 + length) % length
            total += load(x, Tile((source * taps + k) * width + i % width, i < count))
    else:
        row, k = i // (taps * width), i // width % taps
        source = row - row % length + (row + k - taps // 2 + length) % length
        total = load(x, Tile(source * width + i % width, i < count))
    store_run(y, count, total)


def circular_conv_windows_forward(x: Tensor, taps: int, y: Tensor, adjoint: bool = False) -> None:
    sizes = {"length": x.shape[1], "taps": taps, "width": x.shape[-1]}
    launch_over_runs(circular_conv_kernel, y.numel(), x=x, y=y, **sizes, ADJOINT=adjoint)


def circular_conv_overlap_forward(x: Tensor, taps: int, y: Tensor) -> None:
    circular_conv_windows_forward(x, taps, y, adjoint=True)
