"""A plan for one kind of request, with what it relies on in the model's Python state."""

import re
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import version_of
from tsfast.rewrite.capture import structure
from tsfast.rewrite.capture.carried import outermost
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import Slot
from tsfast.rewrite.capture.trace import Trace, trace_example
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.rule import Goal
from tsfast.serving.constants import Constants
from tsfast.serving.plan import Plan
from tsfast.serving.record import Unplannable, record
from tsfast.serving.views import varies

_TOLERANCE = 1e-4
_RESHAPING_IN_PLACE = re.compile("(squeeze|unsqueeze|transpose|swapaxes|swapdims|t)_")


def _places(slots: list[Slot]) -> dict[Hashable, str]:
    return {(id(slot.holder), slot.key): slot.name for slot in map(outermost, slots)}


class PlannedCall:
    """Planning leaves the model as it was. Raises `Unplannable` or `Uncapturable`.

    It is the plan of the pass that repeats. A first pass that differs, say by filling a cache, is
    left to the model's own code.
    """

    def __init__(self, model: nn.Module, args: Any, kwargs: Any, constants: Constants) -> None:
        inputs = structure.of_call(args, kwargs)[1]
        try:
            example = trace_example(model, args, kwargs, is_frozen=True)
        except Exception:
            raise Uncapturable("its own code raised an error", lasting=False) from None
        if example.refusal:
            raise example.refusal
        trace = example.traces[-1]
        self.reads, self.writes = _places(trace.inputs.slots), _places(trace.stores)
        for place in self.reads.keys() & self.writes.keys():
            raise Unplannable(f"it carries `{self.reads[place]}` from one call to the next")
        _prepare(trace, len(inputs))
        self.graph = graph = Captured(trace, Goal.FROZEN)
        self._remember(trace.values)
        recording, outputs = record(
            lambda *xs: graph.function(*xs, *trace.values), own := _cloned(inputs)
        )
        if recording.is_random and graph.catches:
            raise Unplannable("it both catches errors and draws random numbers")
        # A stored constant, such as a normalised weight, needs no copy for each request.
        count = structure.count_tensors(graph.returned)
        self._fixed = [
            None if i < count or varies(recording.in_plan(x)) else x for i, x in enumerate(outputs)
        ]
        self._fixed = [x if x is None else constants.shared(x) for x in self._fixed]
        results = [x for x, fixed in zip(outputs, self._fixed, strict=True) if fixed is None]
        self.plan = Plan(recording, own, results, constants)
        if not recording.is_random and not _agree(
            self.plan.serve(inputs), results, self.plan.is_rounded
        ):
            raise Unplannable("its plan rounds too differently from the model")
        self.epoch = -1  # of the model's state, at which `fits` was last true
        self.hits = self.misses = self.last_request = 0

    def _remember(self, values: list[Any]) -> None:
        self._values = [(x, version_of(x) if isinstance(x, Tensor) else 0) for x in values]

    def fits(self, arguments: list[Tensor]) -> bool:
        """Whether all that the plan took from the model is still so."""
        values = self.graph.inputs(arguments)
        if values is None or not all(map(_is_unchanged, values, self._values)):
            return False
        self._remember(values)
        return True

    def result(self, outputs: list[Tensor]) -> Any:
        returned = self.graph.returned
        return outputs[0] if returned is Tensor else structure.unflatten(returned, iter(outputs))

    def store(self, outputs: list[Tensor]) -> None:
        """Sets the attributes that the model's own code would have set."""
        rest = iter(outputs)
        self.graph.finish(tuple(next(rest) if x is None else x for x in self._fixed))


def _cloned(tensors: list[Tensor]) -> list[Tensor]:
    return [x.clone() for x in tensors]


def _is_unchanged(now: Any, remembered: tuple[Any, int]) -> bool:
    before, version = remembered
    if not isinstance(before, Tensor):
        return now == before
    return version_of(before) == version and (now is before or torch.equal(now, before))


def _prepare(trace: Trace, argument_count: int) -> None:
    """Refuses writes to the model, and makes a view of each reshape in place."""
    for node in trace.graph.nodes:
        if node.op == "call_method" and _RESHAPING_IN_PLACE.fullmatch(node.target):
            node.target, node.meta["writes"] = node.target.removesuffix("_"), []
    written = {x.meta["value"].memory for node in trace.graph.nodes for x in node.meta["writes"]}
    own = [node for node in trace.graph.nodes if node.op == "placeholder"][argument_count:]
    for node, slot in zip(own, trace.inputs.slots, strict=True):
        if getattr(node.meta["value"], "memory", None) in written:
            raise Unplannable(f"it may change `{slot.name}` as it runs")


def _agree(found: list[Tensor], wanted: list[Tensor], is_rounded: bool) -> bool:
    tolerance = 5e-2 if is_rounded else _TOLERANCE  # folded weights are rounded again

    def is_close(y: Tensor, z: Tensor) -> bool:
        inexact = (z.is_floating_point() or z.is_complex()) and z.numel()
        slack = tolerance * float(z.abs().nan_to_num(0, 0, 0).max()) if inexact else 0
        return torch.allclose(y, z, 0, slack, equal_nan=True)

    return all(map(is_close, found, wanted))
