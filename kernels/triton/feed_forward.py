"""The two-layer MLP on `[rows, width, 1]`, and the elementwise step between its matmuls.

A narrow layer is bound by memory, so it takes the fused matmuls of mlp.py. A wider one is bound by
arithmetic, and takes cuBLAS with one kernel in between. Both save the hidden layer once, before
its activation.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .activation import activated, through_activation
from .dropout import Mask, drop, dropout_mask
from .launch import dense
from .mlp import WIDEST, Mlp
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
        activation_dropout_kernel, x.numel(), x=dense(x), mask=dropout_mask(p, seed),
        ACTIVATION=activation, **tensors,
    )  # fmt: skip


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    _activate(x, seed, activation, p, y=y)


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor, dx: Tensor
) -> None:
    _activate(x, seed, activation, p, dy=dense(dy), dx=dx)


def gated_activation_forward(
    gate: Tensor, up: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    _activate(gate, seed, activation, p, up=dense(up), y=y)


def gated_activation_backward(
    gate: Tensor, up: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor,
    dgate: Tensor | None, dup: Tensor | None,
) -> None:  # fmt: skip
    _activate(gate, seed, activation, p, up=dense(up), dy=dense(dy), dx=dgate, dup=dup)


def _is_narrow(w1: Tensor, w2: Tensor) -> bool:
    return max(w1.shape[1], len(w2)) <= WIDEST


def _matrix(x: Tensor) -> Tensor:
    return x.contiguous().view(-1).view(x.shape[:2])


def _saved_hidden(saved: Tensor, rows: int, hidden: int) -> Tensor | None:
    return saved.flatten()[: rows * hidden].view(rows, hidden) if saved.numel() else None


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None, y: Tensor | None = None) -> Tensor:
    return torch.mm(x, weight.T, out=y) if bias is None else torch.addmm(bias, x, weight.T, out=y)


def feed_forward_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, y: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    x, y, hidden = _matrix(x), _matrix(y), _saved_hidden(saved, len(x), len(w1))
    if hidden is not None and saved.numel() > hidden.numel():
        saved.flatten()[hidden.numel() :].zero_()
    if _is_narrow(w1, w2):
        Mlp(x, w1[None], b1, w2[None], b2, activation, dropout_mask(p, seed), hidden).forward(y)
        return
    hidden = _linear(x, w1, b1, hidden)
    units = torch.empty_like(hidden)
    _activate(hidden, seed, activation, p, y=units)
    _linear(units, w2, b2, y)


def feed_forward_backward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, saved: Tensor, dy: Tensor, dx: Tensor | None, dw1: Tensor | None,
    db1: Tensor | None, dw2: Tensor | None, db2: Tensor | None,
) -> None:  # fmt: skip
    x, dy, hidden = _matrix(x), _matrix(dy), _saved_hidden(saved, len(x), len(w1))
    dx = None if dx is None else _matrix(dx)
    if _is_narrow(w1, w2):
        mlp = Mlp(x, w1[None], b1, w2[None], b2, activation, dropout_mask(p, seed), hidden)
        mlp.backward(dy, dx, dw1, db1, dw2, db2)
        return
    hidden = _linear(x, w1, b1) if hidden is None else hidden
    dhidden, units = dy @ w2, None if dw2 is None else torch.empty_like(hidden)
    _activate(hidden, seed, activation, p, y=units, dy=dhidden, dx=dhidden)
    if dx is not None:
        torch.mm(dhidden, w1, out=dx)
    for inputs, grad, dweight, dbias in ((x, dhidden, dw1, db1), (units, dy, dw2, db2)):
        if inputs is not None and dweight is not None:
            torch.mm(grad.T, inputs, out=dweight)
        if dbias is not None:
            torch.sum(grad, 0, out=dbias)
