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
from tsfast.rewrite.patterns import Match, Placement, View, activation, op, reading, var, view
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, gathering_time, layer, read

_feed_forward = renumbering(ops.feed_forward)


def mlp(
    x: View, gate: Layer | None, up: Layer, down: Layer, kind: str, out: Axes, hidden: Placement,
    p: float,
) -> Tensor:  # fmt: skip
    rows, (w_up, b_up) = x.get(), up.tensors()
    w_gate, b_gate = gate.tensors() if gate else (None, None)
    if w_gate is not None and b_gate is not None:  # the op has none, so it weighs one more input
        rows, w_up = F.pad(rows, (0, 1), value=1.0), F.pad(w_up, (0, 1))
        w_gate = torch.cat([w_gate, b_gate[:, None]], 1)
    mask = {"p": p, "axes": hidden.axes, "cut": hidden.cut, "width": w_up.shape[0]}
    y = _feed_forward(rows, w_up, b_up, *down.tensors(), kind, w_gate=w_gate, **mask)
    return permuted(y, out)


def _second_layer(hidden: Any) -> Any:
    """T5 casts the hidden units to its weight's dtype, which autocast undoes."""
    return layer(hidden.private.named("hidden").dropped("after").maybe_cast, "down")


def _between(m: Match) -> Axes:
    """From the first layer's rows to the second's."""
    return functools.reduce(compose, (inverse(m.up.axes), m.before, m.after, m.down.axes))


class MLP(Rule):
    kind, uses_dots = "perceptron", True
    _HIDDEN = activation(layer(view.x, "up").private.transposed("before", private=True))
    pattern = _second_layer(_HIDDEN)

    def objection(self, m: Match) -> str | None:
        if _between(m)[-1] != nodes.rank(m.root) - 1:
            return "its two layers run along different axes"
        return None

    def replacement(self, m: Match) -> Call:
        out = compose(_between(m), inverse(m.down.axes))
        hidden = m.placement.then(inverse(m.before)).then(m.up.axes)
        return Call(
            mlp, m.x.then(m.up.axes), None, m.up, m.down, m.activation, out, hidden, rate=m.p
        )

    def work(self, m: Match) -> Work:
        rows = nodes.count(m.hidden) // nodes.sizes(m.up.weight)[0]
        weights = nodes.count(m.up.weight) + nodes.count(m.down.weight)
        if is_one_kernel(rows, weights, nodes.value(m.root).is_cpu):
            loops = gathering_time(m.x.then(m.up.axes), nodes.sizes(m.down.weight)[0])
            return Work(operators=3, loops=loops)
        passes = 2 if m.activation == "relu" and not m.p else 3
        return Work(operators=9, values=passes * nodes.count(m.hidden))


def _projection(node: Node) -> tuple[Node, Layer] | None:
    """The input and the layer that give this node, which may be one half of a layer's units."""
    whole, axis, units = nodes.piece(node) or (node, None, None)
    found = read(whole) if len(node.users) == 1 else None
    if found and units:
        size = nodes.sizes(found.weight)[0]
        halves = range(size // 2), range(size // 2, size)
        fits = axis == found.axes[-1] and size % 2 == 0 and units in halves
        found = found._replace(half=halves.index(units)) if fits else None
    return found and (nodes.first(whole), found)


def _gate_and_up(m: Match) -> Any:
    return [(m.x, m.both._replace(half=half)) for half in (1, 0)] if m.both else (m.gate, m.up)


class GatedMLP(Rule):
    """SwiGLU and its like, with two matrices or with one whose result is split."""

    kind, uses_dots = "gated MLP", True
    _PRODUCT = activation(reading(_projection, "gate")).private * reading(_projection, "up")
    _GLU = op.glu(layer(var.x, "both").private, var.dim)
    pattern = _second_layer(_PRODUCT | _GLU)

    def objection(self, m: Match) -> str | None:
        (x, gate), (other, up) = _gate_and_up(m)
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
        (x, gate), (_, up) = _gate_and_up(m)
        hidden, kind = m.placement.then(m.down.axes), m.activation or "sigmoid"
        return Call(
            mlp, View(x, up.axes), gate, up, m.down, kind, inverse(up.axes), hidden, rate=m.p
        )

    def work(self, m: Match) -> Work:
        x, gate = _gate_and_up(m)[0]
        copies = (gate.bias is not None) * 3 * (nodes.count(x) + nodes.count(gate.weight))
        return Work(operators=13 + 8 * bool(copies), values=3 * nodes.count(m.hidden) + copies)
