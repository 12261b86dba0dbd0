"""Linear, activation, dropout, linear, over any axis. The hidden layer may be gated."""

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
from tsfast.rewrite.patterns import Match, Pattern, Placement, View, op, reading, var, view
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, gathering_time, read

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


def _second_layer(hidden: Pattern) -> Pattern:
    """T5 casts the hidden units to its weight's dtype, which autocast undoes."""
    return reading(read, var.down, hidden.private.named("hidden").dropped("after").maybe_cast)


def _to_hidden(m: Match) -> Axes:
    """From the first layer's rows to the hidden units."""
    return compose(inverse(m.up.axes), m.before) if m.before else inverse(m.up.axes)


class MLP(Rule):
    kind, uses_dots = "perceptron", True
    _FIRST = reading(read, var.up, view.x).private.transposed("before", private=True)
    pattern = _second_layer(_FIRST.activated)

    def objection(self, m: Match) -> str | None:
        if compose(_to_hidden(m), m.after)[m.down.axes[-1]] != nodes.rank(m.root) - 1:
            return "its two layers run along different axes"
        return None

    def replacement(self, m: Match) -> Call:
        x, kind = m.x.then(m.up.axes), m.activation or "sigmoid"  # which is that of `glu`
        out, hidden = compose(_to_hidden(m), m.after), m.placement.then(inverse(_to_hidden(m)))
        return Call(mlp, x, m.gate, m.up, m.down, kind, out, hidden, rate=m.p)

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


def _halves(node: Node) -> list[Layer] | None:
    found = read(node)
    return found and [found._replace(half=0), found._replace(half=1)]


class GatedMLP(MLP):
    """SwiGLU and its like, with two matrices or with one whose result is split."""

    kind = "gated MLP"
    _GATE, _UP = reading(_projection, [view.x, var.gate]), reading(_projection, [view.x, var.up])
    _PRODUCT = (_GATE.activated.private * _UP).where(nodes.has_equal_operands)
    _GLU = op.glu(reading(_halves, [var.up, var.gate], view.x).private, var.dim)
    pattern = _second_layer(_PRODUCT | _GLU)

    def objection(self, m: Match) -> str | None:
        axis = m.gate.axes[-1] if m.dim is None else m.dim % len(m.gate.axes)
        if m.gate.axes != m.up.axes or axis != m.up.axes[-1]:
            return "its gate runs along another axis"
        return super().objection(m)

    def work(self, m: Match) -> Work:
        padded = nodes.count(m.x.base) + nodes.count(m.gate.weight)
        copies = 0 if m.gate.bias is None else 3 * padded
        return Work(operators=13 + 8 * bool(copies), values=3 * nodes.count(m.hidden) + copies)
