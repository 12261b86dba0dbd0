"""A training batch norm on a CPU, with an activation before or after it, or with none."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast.ops.residual_batch import track
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, op, tensor, var
from tsfast.rewrite.rule import CUDNN, Rule
from tsfast.rewrite.rules.mlp import activation


def batch_norm(
    x: Tensor, weight: Any, bias: Any, kind: str, first: bool, eps: float, running: Any,
    momentum: float,
) -> Tensor:  # fmt: skip
    y, mean, variance = ops.activation_batch_norm(x, weight, bias, kind, first, eps)
    track(running, mean, variance, x.numel() // x.shape[1], momentum)
    return y


def _has_channels_outside(m: Match) -> bool:
    """Where they are innermost in memory, the norm is rules/residual.py's."""
    return nodes.rank(m.x) >= 3 and nodes.value(m.x).order[-1] != 1


def _norm(of: Pattern) -> Pattern:
    arguments = var.mean, var.variance, var.weight, var.bias, True, var.momentum, var.eps
    norm = op.batch_norm(of, *arguments).where(lambda x: x.target is F.batch_norm)
    return norm.given(_has_channels_outside).named("norm")


class ActivationAndBatchNorm(Rule):
    kind = "activation and batch norm"
    pattern = (
        _norm(activation(tensor.x).private) | activation(_norm(tensor.x).private) | _norm(tensor.x)
    )
    cpu_only = CUDNN

    def objection(self, m: Match) -> str | None:
        if not isinstance(m.momentum, float):
            return "its momentum is not a number"
        statistics = [x for x in (m.mean, m.variance) if x is not None]
        if any(m.norm < user < m.root for x in statistics for user in x.users):
            return "its statistics are used again before the activation"
        return None

    def replacement(self, m: Match) -> Call:
        options = m.activation or "identity", m.norm is m.root, m.eps, (m.mean, m.variance)
        return Call(batch_norm, m.x, m.weight, m.bias, *options, m.momentum)

    def work(self, m: Match) -> Work:
        return Work(operators=8, values=3 * nodes.count(m.root), loops=100 * nodes.sizes(m.x)[1])
