"""The two-layer MLP on `[rows, width, 1]`, and the elementwise step between its matmuls.

A narrow layer is bound by memory, so it takes the fused matmuls of mlp.py. For a wider one, which
is bound by arithmetic, the op calls cuBLAS with `dropout_kernel` in between.
"""

from torch import Tensor

from .dropout import dropout_mask, launch_dropout
from .mlp import Mlp, Slots


def gated_activation_forward(
    gate: Tensor, up: Tensor | None, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    launch_dropout(gate, seed, p, activation, up=up, y=y)


def gated_activation_backward(
    gate: Tensor, up: Tensor | None, seed: Tensor | None, activation: int, p: float, dy: Tensor,
    dgate: Tensor | None, dup: Tensor | None,
) -> None:  # fmt: skip
    launch_dropout(gate, seed, p, activation, up=up, dy=dy, dx=dgate, dup=dup)


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    launch_dropout(x, seed, p, activation, y=y)


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor, dx: Tensor
) -> None:
    launch_dropout(x, seed, p, activation, dy=dy, dx=dx)


def feed_forward_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, y: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    slots, mask = Slots(len(x), y.dtype), dropout_mask(p, seed)
    Mlp(slots, x, w1[None], b1, w2[None], b2, activation, mask).forward(y)


def feed_forward_backward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, saved: Tensor, dy: Tensor, *gradients: Tensor | None,
) -> None:  # fmt: skip
    slots, mask = Slots(len(x), dy.dtype), dropout_mask(p, seed)
    mlp = Mlp(slots, x.contiguous(), w1[None], b1, w2[None], b2, activation, mask)
    mlp.backward(dy.contiguous(), *gradients)
