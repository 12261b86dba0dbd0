"""Matmuls in half precision: the casts before them, and those that are faster in float32."""

from typing import Any

import torch
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import CostModel, Work, time_apart_from_matmuls
from tsfast.rewrite.graph import Call, Graph
from tsfast.rewrite.patterns import Match, anything, tensor
from tsfast.rewrite.rule import TOO_SMALL, Goal, Rule

_MATMULS = ("linear", "matmul", "einsum", "conv1d", "conv2d", "conv_transpose1d")
_MOST_USERS = 8
_FEWEST_VALUES, _NARROWEST = 1 << 14, 64  # narrower layers have kernels that read float32


def _rounds(user: Node, x: Node) -> bool:
    """Whether autocast casts x for this call."""
    if nodes.op(user) not in ("linear", "matmul", "scaled_dot_product_attention"):
        return False
    return nodes.is_half(user) and user.meta["modes"].grad == x.meta["modes"].grad


class CastOnce(Rule):
    """Autocast casts a tensor again for each matmul. One cast serves them all, and where it
    follows elementwise arithmetic, a later rule fuses it."""

    pattern = tensor.x.where(lambda x: nodes.is_tensor(x) and nodes.dtype(x) is torch.float32)
    goals = Goal.EAGER

    def attempt(self, graph: Graph, m: Match, costs: CostModel) -> str | None:
        users, x = [user for user in m.x.users if _rounds(user, m.x)], nodes.value(m.x)
        is_fused = nodes.op(m.x) in ("mul", "add", "rms_norm") and len(users) == len(m.x.users)
        if len({nodes.dtype(user) for user in users}) != 1 or not (is_fused or users[1:]):
            return "it is cast once already"
        if len(users) > _MOST_USERS:
            return "its gradient would be a long sum in half precision"
        if x.is_weight or not graph.is_editable(m.x, m.x):
            return "autocast keeps the cast of a weight"
        if not costs.any_size and (x.count < _FEWEST_VALUES or x.sizes[-1] < _NARROWEST):
            return TOO_SMALL
        cast = graph.added(min(users), lambda x: x.to(nodes.dtype(users[0])), m.x)
        for user in users:
            user.replace_input_with(m.x, cast)
        return None


def matmul(function: Any, args: Any, kwargs: Any) -> Any:
    return function(*args, **kwargs)


class MatmulInFloat32(Rule):
    """torch emulates float16, and on most CPUs bfloat16 too."""

    kind, note = "matmul in float32", "this CPU is slower in half precision"
    pattern = anything.where(lambda x: nodes.op(x) in _MATMULS and nodes.is_half(x))
    goals = Goal.EAGER
    is_common, needs_check, cpu_only = True, False, "a GPU is faster in half precision"

    def replacement(self, m: Match) -> Call:
        call = Call(matmul, nodes.function(m.root), m.root.args, m.root.kwargs)
        return call.in_float32([nodes.dtype(m.root)])

    def work(self, m: Match) -> Work:
        halves = [x for x in m.root.all_input_nodes if nodes.is_half(x)]
        casts = 2 * sum(map(nodes.count, [*halves, m.root]))
        return Work(kernels=0, operators=12, values=casts, loops=time_apart_from_matmuls(m.root))
