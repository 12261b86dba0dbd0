"""A rewritten graph, ready to stand in for a module's call."""

import logging
from typing import Any

import torch
from torch import Tensor

from tsfast.reference.precision import HALVES
from tsfast.rewrite.blocks import swap_blocks
from tsfast.rewrite.capture import purity, structure
from tsfast.rewrite.capture.trace import Trace, disagreed
from tsfast.rewrite.codegen import compile_graph
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.rules import rewrite
from tsfast.rewrite.saved_tensors import copy_what_is_saved
from tsfast.rewrite.values import Value
from tsfast.rewrite.verification import apart_from_the_program
from tsfast.runtime.compare import GRAPH, GRAPH_IN_BFLOAT16, compare
from tsfast.runtime.trees import leaves

_TIME_FOR_A_MODULE = 5e3  # nanoseconds of torch's own Python in each call
_OF_THE_MOMENT = ("created", "msecs", "relativeCreated", "thread", "threadName", "process")


def _is_same_constant(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) or purity.is_array(a):
        return type(a) is type(b) and a.shape == b.shape and bool((a == b).all())
    return bool(a == b)


class Captured:
    """A trace, rewritten and compiled. Give the result of `function(...)` to `finish`."""

    def __init__(self, trace: Trace, goal: Goal, any_size: bool = False) -> None:
        graph, traced = Graph(trace.graph, keeps_unused=trace.catches), set(trace.graph.nodes)
        with apart_from_the_program():
            is_shape_free = swap_blocks(graph, trace)
            changed = graph.moved | graph.erased
            rewrite(graph, goal, any_size)
        if trace.modes.grad and not traced.issuperset(trace.graph.nodes):
            copy_what_is_saved(trace.graph, traced, trace.evidence)
        self.function, self.source = compile_graph(trace.graph, trace.modes)
        self.report = graph.report
        # Calls of torch's hold at any size, where the code has asked for none.
        is_general = is_shape_free and changed == graph.moved | graph.erased
        self.fits_any_shape = is_general and not trace.questions
        skipped_python = len(trace.module_calls) * _TIME_FOR_A_MODULE
        self.saved_time = graph.saved_time + skipped_python
        self.inputs, self.stores, self.records = trace.inputs, trace.stores, trace.records
        self.returned, self.stored = trace.returned, trace.stored
        self.catches, self.has_effects = trace.catches, trace.has_effects
        self.may_restart_after_draws = trace.may_restart_after_draws
        self.hits = 0
        self.credit = 0  # each call that it serves adds to this, and each start in vain takes away

    def check(self, trace: Trace) -> None:
        """Raises `Uncapturable` unless the graph gives what the traced call gave."""
        evidence = trace.evidence
        values = leaves([node.meta["value"] for node in trace.graph.nodes], Value)
        is_half = any(x.dtype in HALVES for x in values)
        is_rounded = is_half or torch.get_float32_matmul_precision() != "highest"
        inputs = evidence.fresh_inputs()
        with evidence.repeating():
            outputs = self.function(*inputs)
        found = {"output": [*outputs], "state": [inputs[i] for i in evidence.written]}
        wanted = {"output": evidence.outputs, "state": [*evidence.written.values()]}
        if difference := compare(found, wanted, GRAPH_IN_BFLOAT16 if is_rounded else GRAPH):
            raise disagreed(difference)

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
        for logger, record in self.records:
            lasting = {name: x for name, x in vars(record).items() if name not in _OF_THE_MOMENT}
            logger.handle(logging.makeLogRecord(lasting))
        if self.returned is Tensor and not self.stores:
            return outputs[0]
        rest = iter(outputs)
        result = structure.unflatten(self.returned, rest)
        for slot, stored in zip(self.stores, self.stored, strict=True):
            slot.put(structure.unflatten(stored, rest))
        return result
