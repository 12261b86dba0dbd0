"""Launchers for dropout."""

from torch import Tensor

from tsfast.backends.triton.launch import blocks, launch
from tsfast.kernels import dropout as kernels

BLOCK = 1024


def mask(p: float, seed: Tensor | None) -> tuple[Tensor, int, float] | None:
    if seed is None:
        return None
    threshold = min(int(p * 2**32), 2**32 - 1)
    # As an int32 with the same bits, so that every rate shares one compiled kernel.
    return seed, threshold - (threshold >> 31 << 32), 1 / (1 - p) if p < 1 else 0.0


def dropout_forward(x: Tensor, seed: Tensor, p: float, y: Tensor) -> None:
    grid = (blocks(x.numel(), BLOCK),)
    launch(kernels.dropout, grid, x.contiguous(), y, x.numel(), mask(p, seed), BLOCK=BLOCK)
