"""LSTM, GRU and plain recurrent layers. The kernels are C++, and a GPU runs cuDNN."""

from collections.abc import Sequence
from typing import Annotated, Any

import torch
from torch import Tensor

from tsfast.backends.selection import has_cpu_kernel
from tsfast.host.private import is_transformed
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Saved, Scratch, Strided, primitive
from tsfast.ops.dropout import dropout
from tsfast.reference.precision import matmul_dtype
from tsfast.reference.recurrent import GATES, by_direction, direction, in_torch, stacked

_CELLS = tuple(GATES)
_SAVED_PARTS = {"gru": 4, "lstm": 5}


@primitive(direction)
def _recurrent(
    x: Strided[Tensor], w_ih: Tensor, w_hh: Tensor, b_ih: Tensor | None, b_hh: Tensor | None,
    h0: Tensor | None, c0: Tensor | None, cell: Annotated[int, _CELLS], reverse: bool,
    save: Layout[bool], dtype: Layout[torch.dtype],
) -> tuple[Saved[Tensor], Tensor, Tensor, Scratch]:  # fmt: skip
    """C++ only."""
    (steps, batch, _), width, name = x.shape, w_hh.shape[1], _CELLS[cell]
    y = x.new_empty(steps, batch, width, dtype=dtype)
    h, c = y.new_empty(batch, width), y.new_empty(batch if name == "lstm" else 0, width)
    return y, h, c, y.new_empty(steps, batch, width * _SAVED_PARTS.get(name, 0) * save)


def _direction(*inputs: Any) -> Any:
    *tensors, cell, reverse = inputs
    save = any(x is not None and x.requires_grad for x in tensors) and torch.is_grad_enabled()
    return _recurrent("cpu", *tensors, _CELLS.index(cell), reverse, save, matmul_dtype(tensors[0]))


def _check(cell: str, x: Any, weights: Any, states: dict[str, Any], ways: int) -> None:
    checks.series("x", x)
    for weight in weights:
        checks.real("weights", weight, None, x)
    parts = by_direction(weights)
    if not parts or len(weights) % 2 or len(parts) % ways or weights[1].dim() != 2:
        raise ValueError(
            "weights must hold the matrices w_ih and w_hh, then b_ih and b_hh if there are biases, "
            f"for each layer and direction; got {len(weights)} tensors"
        )
    width = weights[1].shape[1]
    checks.positive(**{"the width of the weights": width})
    rows, count = GATES[cell] * width, len(weights) // len(parts)
    for i, part in enumerate(parts):
        shapes = [rows, x.shape[2] if i < ways else ways * width], [rows, width], [rows], [rows]
        for j in range(4 if parts[0][2] is not None else 2):
            checks.real(f"weights[{i * count + j}]", part[j], shapes[j], x)
    for name, state in states.items():
        checks.optional(name, state, [len(parts), x.shape[0], width], x)


def _run(
    cell: str, x: Tensor, weights: Sequence[Tensor], h0: Tensor | None, c0: Tensor | None,
    bidirectional: bool, p: float,
) -> tuple[Tensor, ...]:  # fmt: skip
    _check(cell, x, weights, {"h0": h0, "c0": c0}, 1 + bidirectional)
    checks.fraction("p", p)
    arguments = cell, x, weights, h0, c0, bool(bidirectional), p
    if has_cpu_kernel(x):
        y, *ends = stacked(*arguments, _direction, dropout)
        # Backward reads y. torch saves it only for an LSTM, so users may write to the others.
        is_read = y.requires_grad and cell != "lstm" and not bidirectional
        return y.clone() if is_read else y, *ends
    return in_torch(*arguments) if x.is_cuda and not is_transformed() else stacked(*arguments)


@planned()
def lstm(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, c0: Tensor | None = None,
    bidirectional: bool = False, p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    """What `nn.LSTM(batch_first=True)` computes. Returns `(y, h_n, c_n)`.

    Takes x `[B, L, C]`, the weights in the order of `list(layer.parameters())`, and the initial
    states `[layers · directions, B, H]`, which default to zeros. `p` is the dropout between layers.
    y is `[B, L, directions · H]`, with time outermost in memory as in torch.
    """
    return _run("lstm", x, weights, h0, c0, bidirectional, p)


@planned()
def gru(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, bidirectional: bool = False,
    p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    """What `nn.GRU(batch_first=True)` computes. Returns `(y, h_n)`. See `lstm`."""
    return _run("gru", x, weights, h0, None, bidirectional, p)


@planned()
def rnn(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, bidirectional: bool = False,
    p: float = 0.0, activation: str = "tanh",
) -> tuple[Tensor, ...]:  # fmt: skip
    """What `nn.RNN(batch_first=True)` computes, with "tanh" or "relu". See `gru`."""
    checks.choice("activation", activation, ("tanh", "relu"))
    return _run(activation, x, weights, h0, None, bidirectional, p)
