"""A batch norm in training.

Where its channels are innermost in memory, its kernel takes in a residual. Otherwise, on a CPU, it
takes in an activation before or after it.
"""

from typing import Any

import torch.nn.functional as F
from torch import Tensor

from tsfast import ops
from tsfast.ops.dropout import renumbering
from tsfast.ops.residual_batch import track
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, op, scalar, tensor, var
from tsfast.rewrite.rule import CUDNN, Rule
from tsfast.rewrite.rules.residual import NORM_INPUT, Terms

_residual_batch_norm = renumbering(ops.residual_batch_norm)


def residual_batch_norm(
    terms: Terms, weight: Tensor, bias: Tensor, eps: float, running: Any, momentum: float, p: float
) -> Tensor:
    y, mean, variance = terms.normalized(_residual_batch_norm, weight, bias, p=p, eps=eps)
    track(running, mean, variance, y.numel() // y.shape[-1], momentum)
    return y.movedim(-1, 1)


def activation_batch_norm(
    x: Tensor, weight: Any, bias: Any, eps: float, running: Any, momentum: float, kind: str,
    first: bool,
) -> Tensor:  # fmt: skip
    y, mean, variance = ops.activation_batch_norm(x, weight, bias, kind, first, eps)
    track(running, mean, variance, x.numel() // x.shape[1], momentum)
    return y


def _norm(of: Pattern) -> Pattern:
    arguments = var.mean, var.variance, var.weight, var.bias, True, scalar.momentum, var.eps
    return op.batch_norm(of, *arguments).where(lambda x: x.target is F.batch_norm).named("norm")


def _arguments(m: Match) -> tuple[Any, ...]:
    return m.weight, m.bias, m.eps, (m.mean, m.variance), m.momentum


def _channels_last(m: Match) -> Terms:
    return Terms.of(m, (0, *range(2, nodes.rank(m.root)), 1))


def _has_channels_innermost(m: Match) -> bool:
    return any(nodes.value(x.base).order[-1] == x.axes[-1] for x in _channels_last(m)[:2] if x)


class ResidualAndBatchNorm(Rule):
    kind = "residual and batch norm"
    pattern = _norm(NORM_INPUT).given(lambda m: m.weight and m.bias and _has_channels_innermost(m))

    def replacement(self, m: Match) -> Call:
        return Call(residual_batch_norm, _channels_last(m), *_arguments(m), rate=m.p or 0.0)

    def work(self, m: Match) -> Work:
        count = nodes.count(m.root)
        return Work(operators=8, values=5 * count, loops=30 * count / nodes.count(m.weight))


class ActivationAndBatchNorm(Rule):
    kind = "activation and batch norm"
    _X = tensor.x.given(lambda m: nodes.rank(m.x) >= 3 and nodes.value(m.x).order[-1] != 1)
    pattern = _norm(_X.activated.private) | _norm(_X).private.activated | _norm(_X)
    cpu_only = CUDNN

    def objection(self, m: Match) -> str | None:
        statistics = [x for x in (m.mean, m.variance) if x is not None]
        if any(m.norm < user < m.root for x in statistics for user in x.users):
            return "its statistics are used again before the activation"
        return None

    def replacement(self, m: Match) -> Call:
        options = m.activation or "identity", m.norm is m.root
        return Call(activation_batch_norm, m.x, *_arguments(m), *options)

    def work(self, m: Match) -> Work:
        return Work(operators=8, values=3 * nodes.count(m.root), loops=100 * nodes.sizes(m.x)[1])
