"""Instance norm over time: `(x - mean) / sqrt(var + eps)`, or with the last step for the mean."""

from typing import Any

from torch import Tensor

from tsfast import ops
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import permuted
from tsfast.rewrite.patterns import Match, Pattern, View, anything, op, reading, scalar, tensor, var
from tsfast.rewrite.rule import Rule


def normalize(x: View, eps: float, unbiased: bool, detached: bool, last: bool) -> list[Tensor]:
    series = x.get()
    if detached or last:
        parts = ops.reversible_norm(series, None, None, eps, last)
    else:
        parts = ops.instance_norm(series, eps, unbiased)
    return [permuted(part, x.axes) for part in parts]


def _maybe_detached(inner: Pattern, name: str) -> Pattern:
    return (op.detach(inner) | inner).named(name)


def _axis(dim: Any) -> int | None:
    return dim[0] % 3 if dim and len(dim) == 1 and type(dim[0]) is int else None


def _is_unbiased(m: Match) -> bool:
    return bool(m.unbiased if m.correction is None else m.correction)


def _detached(m: Match) -> list[bool]:
    learns = nodes.value(m.x).requires_grad
    return [learns and nodes.op(x) == "detach" for x in (m.mean, m.spread)]


class InstanceNorm(Rule):
    kind = "instance norm"
    _LAST = anything.where(lambda item: item in (-1, slice(-1, None)))
    _STEP = reading(nodes.indexed_axis, [var.last, _LAST], var.x)
    _CENTRE = op.mean(var.x, var.dim, True) | op.unsqueeze(_STEP, var.last) | _STEP
    _CENTRED = (tensor.x - _maybe_detached(_CENTRE, "mean")).named("centred")
    _VARIANCE = op.var(var.x | var.centred, var.other_dim, var.unbiased, True, var.correction)
    pattern = _CENTRED / _maybe_detached(op.sqrt(_VARIANCE + scalar.eps), "spread")

    def objection(self, m: Match) -> str | None:
        axis = _axis(m.other_dim)
        if nodes.rank(m.x) != 3 or axis not in (1, 2) or axis != (m.last or _axis(m.dim)):
            return "it is not over one axis of a batch of series"
        if m.correction not in (None, 0, 1):
            return "its variance has a correction other than 0 or 1"
        if _is_unbiased(m) and nodes.sizes(m.x)[axis] < 2:
            return "its series have one step"
        if m.eps < 0:
            return "its epsilon is negative"
        if m.last:  # its kernel has one gradient, which the check compares
            return "its variance is unbiased" if _is_unbiased(m) else None
        # The kernels have the gradients of all three results, or of the first with both detached.
        if any(_detached(m)) and (_is_unbiased(m) or not all(_detached(m))):
            return "no kernel has its gradient, in which only some statistics are detached"
        return None

    def replacement(self, m: Match) -> Call:
        x = View(m.x, (0, 1, 2) if _axis(m.other_dim) == 1 else (0, 2, 1))
        options = m.eps, _is_unbiased(m), any(_detached(m)), bool(m.last)
        return Call(normalize, x, *options, results=[m.root, m.mean, m.spread])
