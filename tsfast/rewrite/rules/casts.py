"""Matmuls in half precision that are faster in float32."""

from typing import Any

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work, time_apart_from_matmuls
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, anything
from tsfast.rewrite.rule import Goal, Rule

_MATMULS = ("linear", "matmul", "einsum", "conv1d", "conv2d", "conv_transpose1d")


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
        return call.returning([nodes.dtype(m.root)], in_float32=True)

    def work(self, m: Match) -> Work:
        halves = [x for x in m.root.all_input_nodes if nodes.is_half(x)]
        casts = 2 * sum(map(nodes.count, [*halves, m.root]))
        return Work(kernels=0, operators=12, values=casts, loops=time_apart_from_matmuls(m.root))
