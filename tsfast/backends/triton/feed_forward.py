"""Launchers for the perceptron's activation."""

from torch import Tensor

from tsfast.backends.triton.dropout import BLOCK, mask
from tsfast.backends.triton.launch import blocks, dense, launch
from tsfast.kernels import feed_forward as kernels


def activate_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor | None, dx: Tensor
) -> None:
    args = dense(x), dense(dy), dx, x.numel(), mask(p, seed)
    launch(kernels.activate, (blocks(x.numel(), BLOCK),), *args, KIND=activation, BLOCK=BLOCK)


def activate_forward(x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor) -> None:
    activate_backward(x, seed, activation, p, None, y)
