"""The RMS norm, as torch's function or written out as in T5 and Llama."""

import torch

from tsfast.ops.residual import rms_norm
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, anything, op, scalar, tensor, var
from tsfast.rewrite.rule import Goal, Rule

_X = tensor.x.where(nodes.is_half).maybe_cast | tensor.x
_MEAN_SQUARE = op.mean(op.pow(_X, 2) | op.square(_X) | op.mul(_X, _X), var.dim, True) + scalar.eps
_WRITTEN = (_X * op.rsqrt(_MEAN_SQUARE) | _X / op.sqrt(_MEAN_SQUARE)).maybe_cast * tensor.weight


class RMSNorm(Rule):
    kind = "RMS norm"
    _NORM = _WRITTEN | op.rms_norm(tensor.x, anything, tensor.weight, scalar.eps | None)
    pattern = _NORM.private.maybe_cast | _NORM
    goals = Goal.EAGER | Goal.FROZEN  # Inductor fuses it by itself

    def objection(self, m: Match) -> str | None:
        is_last = m.dim in (None, (-1,), (nodes.rank(m.x) - 1,))
        if not is_last or not nodes.same_sizes(nodes.shape(m.weight), nodes.shape(m.x)[-1:]):
            return "it is not over the last axis, with a weight for each feature"
        return None

    def replacement(self, m: Match) -> Call:
        eps = torch.finfo(torch.float32).eps if m.eps is None else m.eps
        return Call(rms_norm, m.x, m.weight, eps, nodes.dtype(m.root))

    def work(self, m: Match) -> Work:
        return Work(values=1.5 * nodes.count(m.root))
