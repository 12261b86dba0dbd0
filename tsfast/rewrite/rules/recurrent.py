"""torch's LSTM, GRU and RNN layers on a CPU, which take each step as several operators."""

from typing import Any

from torch import Tensor

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, call_of
from tsfast.rewrite.rule import CUDNN, Rule

CELLS = {"lstm": "lstm", "gru": "gru", "rnn_tanh": "tanh", "rnn_relu": "relu"}
_CACHED_WEIGHTS = 1 << 18


def run(
    cell: str, x: Tensor, start: Any, weights: Any, bidirectional: bool, batch_first: bool,
    batch_sizes: Tensor | None = None, p: float = 0.0,
) -> tuple[Tensor, ...]:  # fmt: skip
    """`start` is an LSTM's two states, or another cell's one. A packed x has `batch_sizes`."""
    if batch_sizes is not None:
        x = x.unflatten(0, (len(batch_sizes), -1))
    x = x if batch_first else x.transpose(0, 1)
    if cell == "lstm":
        y, *ends = ops.lstm(x, weights, start[0], start[1], bidirectional, p)
    elif cell == "gru":
        y, *ends = ops.gru(x, weights, start, bidirectional, p)
    else:
        y, *ends = ops.rnn(x, weights, start, bidirectional, p, cell)
    y = y if batch_first else y.transpose(0, 1)
    return y if batch_sizes is None else y.flatten(0, 1), *ends


class Recurrent(Rule):
    kind, uses_dots = "recurrent layer", True
    pattern = call_of(*CELLS)
    needs_check, cpu_only = False, CUDNN

    def objection(self, m: Match) -> str | None:
        states = [nodes.sizes(state) for state in nodes.among(m.hx)]
        if states[0] != states[-1]:
            return "it projects its hidden state"
        if m.batch_sizes and nodes.count(m.batch_sizes) * states[0][1] != nodes.sizes(m.input)[0]:
            return "its packed sequences differ in length"
        return None

    def replacement(self, m: Match) -> Call:
        rate = m.dropout_p if m.training and m.num_layers > 1 else 0.0
        cell, options = CELLS[nodes.op(m.root)], (m.bidirectional, m.batch_first, m.batch_sizes)
        return Call(run, cell, m.input, m.hx, list(m.params), *options, rate=rate)

    def work(self, m: Match) -> Work:
        rows = nodes.count(m.input) // nodes.sizes(m.input)[-1]
        matmuls = 3 * rows * sum(map(nodes.count, m.params))
        # It is somewhat slower than the BLAS on matrices that leave the cache.
        spills = nodes.count(m.params[1]) / _CACHED_WEIGHTS
        return Work(multiply_adds=matmuls * min(spills, 1) / 12)
