"""What is left of dropout: after an activation, or alone."""

from torch import Tensor

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import permuted
from tsfast.rewrite.patterns import Match, reading, tensor
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.mlp import activation


def activate(x: Tensor, kind: str, p: float) -> Tensor:
    if x.is_contiguous():
        return ops.activation_dropout(x, kind, p)
    order = nodes.memory_order(x)
    return permuted(ops.activation_dropout(permuted(x, order), kind, p), nodes.inverse(order))


class ActivationAndDropout(Rule):
    kind = "activation and dropout"
    pattern = reading(nodes.dropout_rate, "p", activation(tensor.x).private)
    is_common, needs_check = True, False

    def replacement(self, m: Match) -> Call:
        return Call(activate, m.x, m.activation, rate=m.p)


class Dropout(Rule):
    kind = "dropout"
    pattern = reading(nodes.dropout_rate, "p", tensor.x)
    any_dtype, needs_check = True, False

    def objection(self, m: Match) -> str | None:
        return None if nodes.value(m.x).dtype.is_floating_point else "it is not floating-point"

    def replacement(self, m: Match) -> Call:
        return Call(ops.dropout, m.x, rate=m.p)
