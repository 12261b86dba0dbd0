"""A residual with dropout, under a layer or batch norm or by itself, and a norm alone."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast.ops.residual_batch import tracked_batch_norm
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, compose, permuted
from tsfast.rewrite.patterns import (
    Match,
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


def _has_equal_terms(node: Any) -> bool:
    return nodes.op(node) == "add" and all(nodes.same_shape(x, node) for x in node.args)


_SUM = (view.x + dropped(tensor.update, "moved")).where(_has_equal_terms)
_DROPPED_SUM = _SUM.given(lambda m: m.p)
_NORM_INPUT = transposed((_DROPPED_SUM | _SUM).private, "outer", private=True) | view.x


def _terms(m: Match, axes: Axes) -> tuple[View, View | None]:
    """The norm's input, with these axes, as x and the update that is added to it."""
    if m.update is None:
        return m.x.then(axes), None
    axes = compose(m.outer, axes)
    return m.x.then(axes), View(m.update, m.moved).then(axes)


def layer_norm(
    x: View, update: View | None, weight: Tensor, bias: Tensor, eps: float, p: float
) -> Tensor:
    return ops.residual_norm(x.get(), update and update.get(), weight, bias, p, eps)


def batch_norm(
    x: View, update: View | None, weight: Tensor, bias: Tensor, eps: float, running: Any,
    momentum: float, p: float,
) -> Tensor:  # fmt: skip
    added = None if update is None else update.get()
    y = tracked_batch_norm(x.get(), added, weight, bias, p, eps, running, momentum)
    return y.movedim(-1, 1)


def add(x: View, update: View, p: float) -> Tensor:
    kept = x.get()
    if kept.is_contiguous():
        return ops.residual_dropout(kept, update.get(), p)
    order = nodes.memory_order(kept)  # in the layout of the stream, which is what goes on
    y = ops.residual_dropout(permuted(kept, order), update.then(order).get(), p)
    return permuted(y, nodes.inverse(order))


class LayerNorm(Rule):
    kind = "residual and layer norm"
    pattern = op.layer_norm(_NORM_INPUT, anything, tensor.weight, tensor.bias, var.eps)

    def objection(self, m: Match) -> str | None:
        return "it normalises over several axes" if nodes.rank(m.weight) > 1 else None

    def replacement(self, m: Match) -> Call:
        terms = _terms(m, nodes.identity(nodes.rank(m.root)))
        return Call(layer_norm, *terms, m.weight, m.bias, m.eps, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        return Work(
            values=(2 if m.update else 1.3) * nodes.count(m.root)
        )  # torch is quick on long rows


def _channels_last(m: Match) -> tuple[View, View | None]:
    return _terms(m, (0, *range(2, nodes.rank(m.root)), 1))


def _has_channels_innermost(m: Match) -> bool:
    return any(nodes.value(x.base).order[-1] == x.axes[-1] for x in _channels_last(m) if x)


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
        return Call(batch_norm, *_channels_last(m), *options, rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        return Work(operators=2)


class Residual(Rule):
    kind = "residual and dropout"
    pattern = _DROPPED_SUM
    is_common = True

    def replacement(self, m: Match) -> Call:
        return Call(add, m.x, View(m.update, m.moved), rate=m.p)
