"""Recurrent layers, with torch's order of gates and of weights."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype, matmul_dtype, widen

GATES = {"tanh": 1, "relu": 1, "gru": 3, "lstm": 4}  # the kernels know the cells by position


def _step(cell: str, by_input: Tensor, by_hidden: Tensor, h: Tensor, c: Any) -> tuple[Tensor, Any]:
    total = by_input + by_hidden
    if cell == "lstm":
        input_gate, forget_gate, candidate, output_gate = total.chunk(4, -1)
        c = forget_gate.sigmoid() * c + input_gate.sigmoid() * candidate.tanh()
        return output_gate.sigmoid() * c.tanh(), c
    if cell == "gru":
        reset, update, _ = total.sigmoid().chunk(3, -1)
        candidate = (by_input.chunk(3, -1)[2] + reset * by_hidden.chunk(3, -1)[2]).tanh()
        return candidate + update * (h - candidate), c
    return total.tanh() if cell == "tanh" else total.relu(), c


@in_callers_dtype
def direction(
    x: Tensor, w_ih: Tensor, w_hh: Tensor, b_ih: Tensor | None, b_hh: Tensor | None,
    h0: Tensor | None, c0: Tensor | None, cell: str, reverse: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """One direction of one layer over x `[L, B, C]`. Returns all states, the last and its cell."""
    zeros = x.new_zeros(x.shape[1], w_hh.shape[1])
    h, c = widen((zeros if h0 is None else h0, zeros if c0 is None else c0))
    order, states = -1 if reverse else 1, []
    for by_input in F.linear(x, w_ih, b_ih).unbind()[::order]:
        h, c = _step(cell, by_input, F.linear(h.to(by_input.dtype), w_hh, b_hh), h, c)
        states.append(h)
    y, dtype = torch.stack(states[::order]), matmul_dtype(x)
    return y.to(dtype), h.to(dtype), (c if cell == "lstm" else zeros[:0]).to(dtype)


def by_direction(weights: Sequence[Tensor]) -> list[list[Any]]:
    """w_ih, w_hh, b_ih and b_hh for each layer and direction, from torch's flat list."""
    size = 4 if len(weights) > 2 and weights[2].dim() == 1 else 2
    return [[*weights[i : i + size], None, None][:4] for i in range(0, len(weights), size)]


def stacked(
    cell: str, x: Tensor, weights: Sequence[Tensor], h0: Tensor | None, c0: Tensor | None,
    bidirectional: bool, p: float, run: Callable[..., Any] = direction, drop: Any = dropout,
) -> tuple[Tensor, ...]:  # fmt: skip
    parts, ways = by_direction(weights), 1 + bidirectional
    x, ends = x.transpose(0, 1), []
    for first in range(0, len(parts), ways):
        x, outputs = drop(x, p) if first and p else x, []
        for i in range(first, first + ways):
            starts = (None if state is None else state[i] for state in (h0, c0))
            y, h, c = run(x, *parts[i], *starts, cell, i > first)[:3]
            outputs.append(y)
            ends.append((h, c) if cell == "lstm" else (h,))
        x = torch.cat(outputs, -1) if bidirectional else outputs[0]
    return x.transpose(0, 1), *map(torch.stack, zip(*ends, strict=True))


def in_torch(
    cell: str, x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None,
    c0: Tensor | None = None, bidirectional: bool = False, p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The same by the call that `nn.LSTM`, `nn.GRU` and `nn.RNN` make: cuDNN's on a GPU."""
    parts = by_direction(weights)
    zeros = x.new_zeros(len(parts), x.shape[0], weights[1].shape[1])
    h, c = (zeros if state is None else state.to(x.dtype) for state in (h0, c0))
    run = getattr(torch, cell if GATES[cell] > 1 else f"rnn_{cell}")
    biased, layers = parts[0][2] is not None, len(parts) // (1 + bidirectional)
    trains = bool(p) or torch.is_grad_enabled()
    start = (h, c) if cell == "lstm" else h
    return run(
        x, start, [w.to(x.dtype) for w in weights], biased, layers, p, trains, bidirectional, True
    )


def lstm(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, c0: Tensor | None = None,
    bidirectional: bool = False, p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    return stacked("lstm", x, weights, h0, c0, bidirectional, p)


def gru(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, bidirectional: bool = False,
    p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    return stacked("gru", x, weights, h0, None, bidirectional, p)


def rnn(
    x: Tensor, weights: Sequence[Tensor], h0: Tensor | None = None, bidirectional: bool = False,
    p: float = 0.0, activation: str = "tanh",
) -> tuple[Tensor, ...]:  # fmt: skip
    return stacked(activation, x, weights, h0, None, bidirectional, p)
