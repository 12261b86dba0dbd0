"""A rewritten graph, ready to stand in for a module's call."""

from typing import Any

from torch import Tensor

from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.isolation import isolated
from tsfast.rewrite.pipeline import rewrite
from tsfast.rewrite.program import compile_graph
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.saving import copy_what_is_saved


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
        self.hits = self.misses = 0

    def finish(self, outputs: tuple[Tensor, ...]) -> Any:
        """Sets the attributes that the module's own code sets, and builds what it returns."""
        if self.returned is Tensor and not self.stores:
            return outputs[0]
        rest = iter(outputs)
        result = structure.unflatten(self.returned, rest)
        for slot, stored in zip(self.stores, self.stored, strict=True):
            slot.put(structure.unflatten(stored, rest))
        return result
