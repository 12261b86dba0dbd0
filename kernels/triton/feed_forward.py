"""The two-layer MLP on `[rows, width, 1]`, and the elementwise step between its matmuls.

A narrow layer is bound by memory, so it takes the fused matmuls of mlp.py. For a wider one, which
is bound by arithmetic, the op calls cuBLAS with `activation_dropout_kernel` in between.
"""

import triton
import triton.language as tl
from torch import Tensor

from .activation import activated, through_activation
from .dropout import Mask, drop, dropout_mask
from .mlp import Mlp, Slots
from .tiles import RUN, launch_over_runs, load_run, own_block, store_run


@triton.jit(do_not_specialize=["count"])
def activation_dropout_kernel(
    x: tl.tensor, up: tl.tensor, y: tl.tensor, dy: tl.tensor, dx: tl.tensor, dup: tl.tensor,
    count: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr,
) -> None:  # fmt: skip
    """`y = dropout(activation(x) ∘ up)`, or given dy its gradients."""
    position, before = own_block(0, RUN), load_run(x, count)
    factor = 1.0 if up is None else load_run(up, count)
    after = activated(before, ACTIVATION)[0]
    if dy is None:
        store_run(y, count, drop(after * factor, position, mask))
    else:
        grad = drop(load_run(dy, count), position, mask)
        store_run(dx, count, through_activation(before, grad * factor, ACTIVATION))
        store_run(dup, count, grad * after)


def gated_activation_forward(
    gate: Tensor, up: Tensor | None, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    launch_over_runs(
        activation_dropout_kernel, y.numel(), x=gate, up=up, y=y, mask=dropout_mask(p, seed),
        ACTIVATION=activation,
    )  # fmt: skip


def gated_activation_backward(
    gate: Tensor, up: Tensor | None, seed: Tensor | None, activation: int, p: float, dy: Tensor,
    dgate: Tensor | None, dup: Tensor | None,
) -> None:  # fmt: skip
    launch_over_runs(
        activation_dropout_kernel, dy.numel(), x=gate, up=up, dy=dy, dx=dgate, dup=dup,
        mask=dropout_mask(p, seed), ACTIVATION=activation,
    )  # fmt: skip


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    gated_activation_forward(x, None, seed, activation, p, y)


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor, dx: Tensor
) -> None:
    gated_activation_backward(x, None, seed, activation, p, dy, dx, None)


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
