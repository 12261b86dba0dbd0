"""A rewritten graph, ready to stand in for a module's call."""

from typing import Any

from torch import Tensor

from tsfast.rewrite.capture import purity, structure
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.isolation import isolated
from tsfast.rewrite.pipeline import rewrite
from tsfast.rewrite.program import compile_graph
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.saving import copy_what_is_saved


def _is_same_constant(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) or purity.is_array(a):
        return type(a) is type(b) and a.shape == b.shape and bool((a == b).all())
    return bool(a == b)


class Captured:
    """`function(*arguments, *inputs)` returns the tensors that `finish` takes."""

    def __init__(self, trace: Trace, goal: Goal, any_size: bool = False) -> None:
        with isolated():
            graph = Graph(trace.graph, keeps_unused=trace.catches)
            rewrite(graph, goal, any_size)
            copy_what_is_saved(graph, trace.saved)
        self.function, self.source = compile_graph(trace.graph, trace.modes)
        self.report, self.is_rewritten = graph.report, bool(graph.moved - graph.aliasing.untied)
        self.inputs, self.stores = trace.inputs, trace.stores
        self.returned, self.stored = trace.result
        self.catches, self.has_effects = trace.catches, trace.has_effects
        self.recomputed = trace.setting.recomputed
        self.rows: range | None = None  # the sizes of the first axis, if it serves several
        self.hits = self.misses = 0

    def is_same_program(self, other: "Captured") -> bool:
        """Whether both have the same lines, constants and results."""
        ours, theirs = self.function, other.function
        if ours.__code__ != theirs.__code__:  # which leaves out the comments with the shapes
            return False
        names = ours.__globals__.keys() & ours.__code__.co_names
        constants = [(ours.__globals__[name], theirs.__globals__[name]) for name in names]
        results = (self.returned, self.stored) == (other.returned, other.stored)
        return results and all(_is_same_constant(a, b) for a, b in constants)

    def finish(self, outputs: tuple[Tensor, ...]) -> Any:
        """Sets the attributes that the module's own code sets, and builds what it returns."""
        if self.returned is Tensor and not self.stores:
            return outputs[0]
        rest = iter(outputs)
        result = structure.unflatten(self.returned, rest)
        for slot, stored in zip(self.stores, self.stored, strict=True):
            slot.put(structure.unflatten(stored, rest))
        return result
