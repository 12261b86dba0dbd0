"""A residual with dropout, under a layer norm or by itself, and a layer norm alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, compose
from tsfast.rewrite.patterns import Match, Placement, View, anything, op, tensor, var, view
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.dropout import in_memory_order

_SUM = (view.x + tensor.update.dropped("moved")).where(nodes.has_equal_operands)
_DROPPED_SUM = _SUM.given(lambda m: m.p)
NORM_INPUT = (_DROPPED_SUM | _SUM).private.transposed("outer", private=True) | view.x
_residual_norm = renumbering(ops.residual_norm)
_residual_dropout = renumbering(ops.residual_dropout)


class Terms(NamedTuple):
    """`x + dropout(update)`, and where the update lies in its mask. There may be no update."""

    x: View
    update: View | None = None
    placement: Placement = Placement((), None)

    @classmethod
    def of(cls, m: Match, axes: Axes) -> "Terms":
        """The matched sum, with these axes."""
        if m.update is None:
            return cls(m.x.then(axes))
        axes = compose(m.outer or nodes.identity(len(axes)), axes)
        update = View(m.update, m.moved).then(axes)
        return cls(m.x.then(axes), update, m.placement.then(update.axes))

    def normalized(self, norm: Callable[..., Any], *weights: Tensor, p: float, eps: float) -> Any:
        (axes, cut), update = self.placement, self.update and self.update.get()
        return norm(self.x.get(), update, *weights, p=p, eps=eps, axes=axes, cut=cut)


def layer_norm(terms: Terms, weight: Tensor, bias: Tensor, eps: float, p: float) -> Tensor:
    return terms.normalized(_residual_norm, weight, bias, p=p, eps=eps)


def add(x: View, update: View, placement: Placement, p: float) -> Tensor:
    return in_memory_order(_residual_dropout, placement, x.get(), update.get(), p=p)


class LayerNorm(Rule):
    kind = "residual and layer norm"
    pattern = op.layer_norm(NORM_INPUT, anything, tensor.weight, tensor.bias, var.eps)

    def objection(self, m: Match) -> str | None:
        return "it normalises over several axes" if nodes.rank(m.weight) > 1 else None

    def replacement(self, m: Match) -> Call:
        terms = Terms.of(m, nodes.identity(nodes.rank(m.root)))
        return Call(layer_norm, terms, m.weight, m.bias, m.eps, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        count, passes = nodes.count(m.root), 3 if m.update else 1.5
        return Work(operators=1, values=passes * count, loops=30 * count / nodes.count(m.weight))


class Residual(Rule):
    kind = "residual and dropout"
    pattern = _DROPPED_SUM
    is_common = True

    def replacement(self, m: Match) -> Call:
        return Call(add, *Terms.of(m, nodes.identity(nodes.rank(m.root))), rate=m.p)
