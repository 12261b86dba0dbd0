"""The two-layer MLP on `[rows, width, 1]`, and the elementwise step between its matmuls.

A narrow layer is bound by memory, so it takes the fused matmuls of mlp.py. For a wider one, which
is bound by arithmetic, the op calls cuBLAS with `activation_dropout_kernel` in between.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .activation import activated, through_activation
from .dropout import Mask, drop, dropout_mask
from .mlp import Mlp, Slots
from .tiles import block_of, launch_over_runs, load_run, store_run


@triton.jit(do_not_specialize=["count"])
def activation_dropout_kernel(
    x: tl.tensor, up: tl.tensor, y: tl.tensor, dy: tl.tensor, dx: tl.tensor, dup: tl.tensor,
    count: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`y = dropout(activation(x) ∘ up)` and its gradients, or those of them that are given."""
    position, before = block_of(0, BLOCK), load_run(x, count, BLOCK)
    factor = 1.0 if up is None else load_run(up, count, BLOCK)
    after = activated(before, ACTIVATION)[0]
    if dy is not None:
        grad = drop(load_run(dy, count, BLOCK), position, mask)
        if dx is not None:
            store_run(dx, count, through_activation(before, grad * factor, ACTIVATION), BLOCK)
        if dup is not None:
            store_run(dup, count, grad * after, BLOCK)
    if y is not None:
        store_run(y, count, drop(after * factor, position, mask), BLOCK)


def _activate(
    x: Tensor, seed: Tensor | None, activation: int, p: float, **tensors: Tensor | None
) -> None:
    launch_over_runs(
        activation_dropout_kernel, x.numel(), x=x, mask=dropout_mask(p, seed),
        ACTIVATION=activation, **tensors,
    )  # fmt: skip


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    _activate(x, seed, activation, p, y=y)


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor, dx: Tensor
) -> None:
    _activate(x, seed, activation, p, dy=dy, dx=dx)


def gated_activation_forward(
    gate: Tensor, up: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    _activate(gate, seed, activation, p, up=up, y=y)


def gated_activation_backward(
    gate: Tensor, up: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor,
    dgate: Tensor | None, dup: Tensor | None,
) -> None:  # fmt: skip
    _activate(gate, seed, activation, p, up=up, dy=dy, dx=dgate, dup=dup)


def _one_expert(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, dtype: torch.dtype,
) -> Mlp:  # fmt: skip
    slots, mask = Slots(len(x), dtype), dropout_mask(p, seed)
    return Mlp(slots, x.contiguous(), w1[None], b1, w2[None], b2, activation, mask)


def feed_forward_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, y: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    _one_expert(x, w1, b1, w2, b2, seed, activation, p, y.dtype).forward(y)


def feed_forward_backward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, saved: Tensor, dy: Tensor, *gradients: Tensor | None,
) -> None:  # fmt: skip
    mlp = _one_expert(x, w1, b1, w2, b2, seed, activation, p, dy.dtype)
    mlp.backward(dy.contiguous(), *gradients)
