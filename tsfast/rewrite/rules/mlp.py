"""Linear, activation, dropout, linear: over any axis, with any transposes between them."""

import functools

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
    op,
    reading,
    transposed,
    view,
)
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, layer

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
    kind = "perceptron"
    _HIDDEN = activation(transposed(layer(view.x, "up").private, "before", private=True))
    pattern = layer(dropped(_HIDDEN.private.named("hidden"), "after"), "down")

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
        if is_one_kernel(rows, nodes.count(m.up.weight) + nodes.count(m.down.weight), on_cpu=True):
            return Work()
        passes = (
            2 if m.activation == "relu" else 1
        )  # torch's other activations are slower than ours
        return Work(operators=4, values=passes * nodes.count(m.hidden))
