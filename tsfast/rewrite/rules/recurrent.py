"""torch's LSTM, GRU and RNN layers on a CPU, which take each step as several operators."""

from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, anything
from tsfast.rewrite.rule import CUDNN, Rule

CELLS = {"lstm": "lstm", "gru": "gru", "rnn_tanh": "tanh", "rnn_relu": "relu"}
_CACHED_WEIGHTS = 1 << 18


class Layers(NamedTuple):
    """The arguments of one of torch's two forms of call."""

    cell: str
    x: Any
    batch_sizes: Any  # of a packed sequence, or None
    start: Any
    weights: Any
    bidirectional: bool
    batch_first: bool


def read(node: Node) -> tuple[Layers, Any]:
    """Also returns the rate of the dropout."""
    args: Any = node.args
    if type(args[3]) is not bool:
        x, batch_sizes, start, weights, _, layers, p, training, bidirectional = args
        batch_first = False
    else:
        x, start, weights, _, layers, p, training, bidirectional, batch_first = args
        batch_sizes = None
    start = tuple(start) if isinstance(start, list | tuple) else (start,)
    found = Layers(
        CELLS[nodes.op(node)], x, batch_sizes, start, list(weights), bidirectional, batch_first
    )
    return found, p if training and layers > 1 else 0.0


def run(given: Layers, p: float) -> tuple[Tensor, ...]:
    x, options = given.x, (given.bidirectional, p)
    if given.batch_sizes is not None:
        x = x.unflatten(0, (-1, given.start[0].shape[1]))
    x = x if given.batch_first else x.transpose(0, 1)
    if given.cell in ("lstm", "gru"):
        y, *ends = getattr(ops, given.cell)(x, given.weights, *given.start, *options)
    else:
        y, *ends = ops.rnn(x, given.weights, given.start[0], *options, given.cell)
    y = y if given.batch_first else y.transpose(0, 1)
    return y if given.batch_sizes is None else y.flatten(0, 1), *ends


class Recurrent(Rule):
    kind, uses_dots = "recurrent layer", True
    pattern = anything.where(lambda x: nodes.op(x) in CELLS and len(x.args) == 9)
    needs_check, cpu_only = False, CUDNN

    def objection(self, m: Match) -> str | None:
        given = read(m.root)[0]
        if len({nodes.sizes(state) for state in given.start}) > 1:
            return "it projects its hidden state"
        if given.batch_sizes is not None:
            steps, batch = nodes.count(given.batch_sizes), nodes.sizes(given.start[0])[1]
            if steps * batch != nodes.sizes(given.x)[0]:
                return "its packed sequences differ in length"
        return None

    def replacement(self, m: Match) -> Call:
        given, p = read(m.root)
        return Call(run, given, rate=p)

    def work(self, m: Match) -> Work:
        given = read(m.root)[0]
        rows = nodes.count(given.x) // nodes.sizes(given.x)[-1]
        matmuls = 3 * rows * sum(nodes.count(w) for w in given.weights)
        # It is somewhat slower than the BLAS on matrices that leave the cache.
        spills = nodes.count(given.weights[1]) / _CACHED_WEIGHTS
        return Work(multiply_adds=matmuls * min(spills, 1) / 12)
