"""A plan: the executable for one kind of request, and what it relies on in the model."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import storage_key
from tsfast.rewrite.capture.guards import Slot
from tsfast.rewrite.capture.trace import Trace, ids_of_modules
from tsfast.rewrite.captured import Captured
from tsfast.rewrite.costs import time_in_torch
from tsfast.rewrite.rule import Goal
from tsfast.runtime.compare import EXACT, compare
from tsfast.serving.executable import Executable
from tsfast.serving.record import Unplannable
from tsfast.serving.snapshot import Snapshot

_SHARE_SAVED = 0.5  # of the time that the module's own code takes
UNSERVED: Any = object()


def _places(slots: list[Slot]) -> dict[Hashable, str]:
    return {(id(slot.holder), slot.key): slot.name for slot in map(Slot.outermost, slots)}


class Premises:
    """What a traced call took from the model, and its rewritten graph."""

    def __init__(self, snapshot: Snapshot, module: nn.Module, trace: Trace) -> None:
        self.snapshot, self.epoch, self.draws = snapshot, -1, bool(trace.evidence.draws)
        self.saved_time = _SHARE_SAVED * time_in_torch(trace.graph.nodes)
        self.reads, self.writes = _places(trace.inputs.slots), _places(trace.stores)
        for place in self.reads.keys() & (self.writes.keys() | snapshot.written.keys()):
            raise Unplannable(f"it carries `{self.reads[place]}` from one call to the next")
        self.graph, self.limits = Captured(trace, Goal.FROZEN), list[str]()  # for a report
        private, checksum = ids_of_modules(module), self.snapshot.constants.checksum
        self._outer_guard: Any = trace.outer_guard
        self._weights, self._outer_weights = list[Any](), list[Any]()
        for slot, x in zip(trace.inputs.slots, trace.values, strict=True):
            is_tensor = isinstance(x, Tensor)
            self._weights.append((slot, x.detach(), checksum(x)) if is_tensor else (slot, x, None))
            if id(slot.holder) not in private or (is_tensor and not self.snapshot.owns_any([x])):
                self._outer_weights.append(self._weights[-1])

    def _are_unchanged(self, weights: list[tuple[Slot, Any, Any]]) -> bool:
        """A tensor may have been replaced by an equal one, as when a cache is filled again."""
        checksum_of = self.snapshot.constants.checksum
        for slot, before, checksum in weights:
            now = slot.now()
            if checksum is None:  # a dropout's rate
                is_same = now == before
            elif before.is_set_to(now):
                is_same = checksum_of(now) == checksum
            else:
                is_same = checksum_of(before) == checksum and not compare(now, before, EXACT)
            if not is_same:
                return False
        return True

    def hold(self, arguments: list[Tensor]) -> bool:
        """Whether all that it took from the model is still so. See `Snapshot`."""
        snapshot = self.snapshot
        if self.epoch == snapshot.epoch and not snapshot.is_handed_out:
            outer = self._outer_weights
            return self._outer_guard.holds() and (not outer or self._are_unchanged(outer))
        with snapshot.lock:
            is_stored_over = not self.reads.keys().isdisjoint(snapshot.written)
            if is_stored_over or self.graph.inputs(arguments, reads_layouts=False) is None:
                return False
            is_current = self._are_unchanged(self._weights)
            is_settled = is_current and not self.graph.inputs.holds_an_argument
            self.epoch = snapshot.epoch if is_settled else -1
            return is_current


@dataclasses.dataclass(eq=False)
class Plan:
    """Attributes:
    sources: for each tensor of the graph's result: the number of an argument, a constant, or
        None for the executable's next output.
    changed: the numbers of the arguments that it writes to, which are its last outputs.
    reshapes: of the arguments in place, each as a number and a function.
    """

    premises: Premises
    executable: Executable
    sources: list[Any]
    changed: list[int]
    reshapes: list[tuple[int, Any]]
    last_use: int = 0

    def run(self, arguments: list[Tensor], shapes: Any) -> list[Tensor]:
        """The tensors of the graph's result. `shapes` are the executable's, for these arguments."""
        outputs = self.executable.serve([*map(Tensor.contiguous, arguments)], shapes)
        if not self.changed and len(outputs) == len(self.sources):
            return outputs
        rest = iter(outputs)
        found = [
            arguments[x] if type(x) is int else next(rest) if x is None else x for x in self.sources
        ]
        with torch.no_grad():
            for number in self.changed:
                arguments[number].copy_(next(rest))
        return found

    def serve(self, arguments: list[Tensor], shapes: Any) -> Any:
        """The call's result, or `UNSERVED`."""
        premises = self.premises
        if self.changed and len({*map(storage_key, arguments)}) < len(arguments):
            return UNSERVED
        if not premises.hold(arguments):
            return UNSERVED
        try:
            outputs = self.run(arguments, shapes)
        except Exception:  # another branch, or an error that the model's own code raises again
            return UNSERVED
        for number, reshape in self.reshapes:
            reshape(arguments[number])
        if not premises.writes:
            return premises.graph.finish(tuple(outputs))
        with premises.snapshot.lock:
            return premises.graph.finish(tuple(outputs))
