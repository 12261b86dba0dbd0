"""Launchers for the circular convolution."""

from typing import Any

from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import circular as kernels

BLOCK = 512


def _over_outputs(kernel: Any, x: Tensor, taps: int, y: Tensor) -> None:
    size = x.shape[1], taps, x.shape[-1]
    launch(kernel, (blocks(y.numel(), BLOCK),), dense(x), y, y.numel(), size, BLOCK=BLOCK)


def circular_conv_windows_forward(x: Tensor, taps: int, y: Tensor) -> None:
    _over_outputs(kernels.windows, x, taps, y)


def circular_conv_overlap_forward(x: Tensor, taps: int, y: Tensor) -> None:
    _over_outputs(kernels.overlap, x, taps, y)
