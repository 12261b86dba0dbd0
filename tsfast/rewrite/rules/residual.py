"""A residual with dropout, under a layer or batch norm or by itself, and a norm alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.ops.residual_batch import track
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, compose
from tsfast.rewrite.patterns import (
    Match,
    Placement,
    View,
    anything,
    dropped,
    op,
    tensor,
    transposed,
    var,
    view,
)
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.dropout import in_memory_order


def _has_equal_terms(node: Any) -> bool:
    return nodes.op(node) == "add" and all(nodes.same_shape(x, node) for x in node.args)


_SUM = (view.x + dropped(tensor.update, "moved")).where(_has_equal_terms)
_DROPPED_SUM = _SUM.given(lambda m: m.p)
_NORM_INPUT = transposed((_DROPPED_SUM | _SUM).private, "outer", private=True) | view.x
_residual_norm = renumbering(ops.residual_norm)
_residual_dropout = renumbering(ops.residual_dropout)
_batch_norm = renumbering(ops.residual_batch_norm)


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


def batch_norm(
    terms: Terms, weight: Tensor, bias: Tensor, eps: float, running: Any, momentum: float, p: float
) -> Tensor:
    y, mean, variance = terms.normalized(_batch_norm, weight, bias, p=p, eps=eps)
    track(running, mean, variance, y.numel() // y.shape[-1], momentum)
    return y.movedim(-1, 1)


def add(x: View, update: View, placement: Placement, p: float) -> Tensor:
    return in_memory_order(_residual_dropout, placement, x.get(), update.get(), p=p)


class LayerNorm(Rule):
    kind = "residual and layer norm"
    pattern = op.layer_norm(_NORM_INPUT, anything, tensor.weight, tensor.bias, var.eps)

    def objection(self, m: Match) -> str | None:
        return "it normalises over several axes" if nodes.rank(m.weight) > 1 else None

    def replacement(self, m: Match) -> Call:
        terms = Terms.of(m, nodes.identity(nodes.rank(m.root)))
        return Call(layer_norm, terms, m.weight, m.bias, m.eps, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        count = nodes.count(m.root)
        return Work(
            operators=1,
            values=(3 if m.update else 1.5) * count,
            loops=30 * count / nodes.count(m.weight),
        )


def _channels_last(m: Match) -> Terms:
    return Terms.of(m, (0, *range(2, nodes.rank(m.root)), 1))


def _has_channels_innermost(m: Match) -> bool:
    return any(nodes.value(x.base).order[-1] == x.axes[-1] for x in _channels_last(m)[:2] if x)


class BatchNorm(Rule):
    kind = "residual and batch norm"
    _NORM = op.batch_norm(
        _NORM_INPUT, var.mean, var.variance, tensor.weight, tensor.bias, True, var.momentum, var.eps
    ).where(lambda x: x.target is F.batch_norm)
    pattern = _NORM.given(_has_channels_innermost)  # rules/batch_norm.py takes the others

    def objection(self, m: Match) -> str | None:
        if not isinstance(m.momentum, float):
            return "its momentum is not a number"
        return None

    def replacement(self, m: Match) -> Call:
        options = m.weight, m.bias, m.eps, (m.mean, m.variance), m.momentum
        return Call(batch_norm, _channels_last(m), *options, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        count = nodes.count(m.root)
        return Work(operators=8, values=5 * count, loops=30 * count / nodes.count(m.weight))


class Residual(Rule):
    kind = "residual and dropout"
    pattern = _DROPPED_SUM
    is_common = True

    def replacement(self, m: Match) -> Call:
        return Call(add, *Terms.of(m, nodes.identity(nodes.rank(m.root))), rate=m.p)
