"""Linear, activation, dropout, linear, over any axis. The hidden layer may be gated."""

import functools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.ops.feed_forward import is_one_kernel
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, compose, inverse, permuted
from tsfast.rewrite.patterns import (
    Match,
    Pattern,
    Placement,
    View,
    anything,
    dropped,
    maybe_cast,
    op,
    reading,
    transposed,
    var,
    view,
)
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, gathering_time, layer, read

# By their names in `ops.activation_dropout`.
_ACTIVATIONS = {
    **{
        n: getattr(op, n)(anything)
        for n in ["relu", "gelu", "silu", "tanh", "sigmoid", "leaky_relu", "elu"]
    },
    "gelu_tanh": op.gelu(anything, "tanh"),
}
_feed_forward = renumbering(ops.feed_forward)


def activation_name(node: Node) -> str | None:
    return next((name for name, one in _ACTIVATIONS.items() if any(one.matches(node))), None)


def activation(of: Pattern) -> Pattern:
    return reading(activation_name, "activation", of)


def _second_layer(hidden: Pattern) -> Pattern:
    """T5 casts the hidden units to its weight's dtype, which autocast undoes."""
    return layer(maybe_cast(dropped(hidden.private.named("hidden"), "after")), "down")


def mlp(
    x: View, up: Layer, down: Layer, kind: str, out: Axes, hidden: Placement, p: float
) -> Tensor:
    weights = up.weight.flatten(1), up.bias, down.weight.flatten(1), down.bias
    mask = {"axes": hidden.axes, "cut": hidden.cut, "width": up.weight.shape[0]}
    return permuted(_feed_forward(x.get(), *weights, kind, p=p, **mask), out)


def _between(m: Match) -> Axes:
    """From the first layer's rows to the second's."""
    return functools.reduce(compose, (inverse(m.up.axes), m.before, m.after, m.down.axes))


class MLP(Rule):
    kind, uses_dots = "perceptron", True
    _HIDDEN = activation(transposed(layer(view.x, "up").private, "before", private=True))
    pattern = _second_layer(_HIDDEN)

    def objection(self, m: Match) -> str | None:
        if _between(m)[-1] != nodes.rank(m.root) - 1:
            return "its two layers run along different axes"
        return None

    def replacement(self, m: Match) -> Call:
        out = compose(_between(m), inverse(m.down.axes))
        hidden = m.placement.then(inverse(m.before)).then(m.up.axes)
        return Call(mlp, m.x.then(m.up.axes), m.up, m.down, m.activation, out, hidden, rate=m.p)

    def work(self, m: Match) -> Work:
        rows = nodes.count(m.hidden) // nodes.sizes(m.up.weight)[0]
        weights = nodes.count(m.up.weight) + nodes.count(m.down.weight)
        if is_one_kernel(rows, weights, nodes.value(m.root).is_cpu):
            loops = gathering_time(m.x.then(m.up.axes), nodes.sizes(m.down.weight)[0])
            return Work(operators=3, loops=loops)
        passes = 2 if m.activation == "relu" and not m.p else 3
        return Work(operators=9, values=passes * nodes.count(m.hidden))


def _weights(one: Layer, half: int | None) -> list[Any]:
    whole = one.weight.flatten(1), one.bias
    return [w if w is None or half is None else w.chunk(2)[half] for w in whole]


def gated_mlp(
    x: Tensor, gate: Any, up: Any, down: Layer, kind: str, hidden: Placement, p: float
) -> Tensor:
    """`gate` and `up` are each a layer, and which half of its units they take, if not all."""
    (w_gate, b_gate), (w_up, b_up) = _weights(*gate), _weights(*up)
    x = permuted(x, down.axes)
    if b_gate is not None:  # the op has none, so it becomes the weight of one more input
        x, w_up = F.pad(x, (0, 1), value=1.0), F.pad(w_up, (0, 1))
        w_gate = torch.cat([w_gate, b_gate[:, None]], 1)
    weights = w_up, b_up, down.weight.flatten(1), down.bias
    mask = {"axes": hidden.axes, "cut": hidden.cut, "width": len(w_up)}
    y = _feed_forward(x, *weights, kind, p=p, w_gate=w_gate, **mask)
    return permuted(y, inverse(down.axes))


def _projection(node: Any) -> tuple[Node, Layer, int | None] | None:
    """The input and the layer that give this node, and which half of its units it is, or None."""
    if not nodes.is_tensor(node) or len(node.users) > 1:
        return None
    whole, axis, units = nodes.piece(node) or (node, None, None)
    if (found := read(whole)) is None or units is None:
        return found and (nodes.first(node), found, None)
    size = nodes.sizes(found.weight)[0]
    halves = range(size // 2), range(size // 2, size)
    fits = axis == found.axes[-1] and size % 2 == 0 and units in halves
    return (nodes.first(whole), found, halves.index(units)) if fits else None


class GatedMLP(Rule):
    """SwiGLU and its like, with two matrices or with one whose result is split."""

    kind, uses_dots = "gated MLP", True
    _PRODUCT = activation(reading(_projection, "gate")).private * reading(_projection, "up")
    _GLU = op.glu(layer(var.x, "both").private, var.dim)
    pattern = _second_layer(_PRODUCT | _GLU)

    def objection(self, m: Match) -> str | None:
        (x, gate, _), (other, up, _) = self._parts(m)
        axis = gate.axes[-1] if m.dim is None else m.dim % len(gate.axes)
        if x is not other:
            return "its gate has another input"
        same = gate.axes == up.axes == m.down.axes and axis == up.axes[-1]
        if not same or m.after != nodes.identity(len(m.after)):
            return "its layers run along different axes"
        if not all(nodes.same_shape(x, m.hidden) for x in m.hidden.args[: 2 * (not m.both)]):
            return "its gate is broadcast"
        return None

    def replacement(self, m: Match) -> Call:
        (x, *gate), (_, *up) = self._parts(m)
        hidden, kind = m.placement.then(m.down.axes), m.activation or "sigmoid"
        return Call(gated_mlp, x, gate, up, m.down, kind, hidden, rate=m.p)

    def work(self, m: Match) -> Work:
        x, gate, _ = self._parts(m)[0]
        copies = (gate.bias is not None) * 3 * (nodes.count(x) + nodes.count(gate.weight))
        return Work(operators=13 + 8 * bool(copies), values=3 * nodes.count(m.hidden) + copies)

    @staticmethod
    def _parts(m: Match) -> Any:
        return ((m.x, m.both, 1), (m.x, m.both, 0)) if m.both else (m.gate, m.up)
