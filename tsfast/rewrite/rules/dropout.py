"""What is left of dropout: after an activation, or alone."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import permuted
from tsfast.rewrite.patterns import Match, Placement, reading, tensor, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.values import Value

_dropout, _activation_dropout = renumbering(ops.dropout), renumbering(ops.activation_dropout)


def in_memory_order(
    op: Callable[..., Tensor], placement: Placement, *args: Any, p: float
) -> Tensor:
    """An elementwise op with dropout. Its result is laid out like its first argument."""
    if args[0].is_contiguous():
        return op(*args, p=p, axes=placement.axes, cut=placement.cut)
    order = Value.of(args[0], memory=0).order
    moved = [permuted(x, order) if isinstance(x, Tensor) else x for x in args]
    y = op(*moved, p=p, axes=placement.then(order).axes, cut=placement.cut)
    return permuted(y, nodes.inverse(order))


def activate(x: Tensor, kind: str, placement: Placement, p: float) -> Tensor:
    return in_memory_order(_activation_dropout, placement, x, kind, p=p)


def drop_slice(x: Tensor, placement: Placement, p: float) -> Tensor:
    """The dropout of a slice, with its part of the whole tensor's mask."""
    return in_memory_order(_dropout, placement, x, p=p)


class ActivationAndDropout(Rule):
    kind = "activation and dropout"
    pattern = reading(nodes.dropout_rate, var.p, tensor.x.activated.private)
    is_common, needs_check = True, False

    def replacement(self, m: Match) -> Call:
        return Call(activate, m.x, m.activation, Placement.of(m.root), rate=m.p)


class Dropout(Rule):
    kind = "dropout"
    pattern = reading(nodes.dropout_rate, var.p, tensor.x).where(nodes.op)
    needs_check = False

    def replacement(self, m: Match) -> Call:
        return Call(ops.dropout, m.x, rate=m.p)
