"""A plan: the executable for one kind of request, and what it relies on in the model."""

import dataclasses
import operator
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host.private import storage_key
from tsfast.rewrite.capture.guards import Fact, Guard, Slot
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
    return {slot.address: slot.name for slot in map(Slot.outermost, slots)}


def _watched(slot: Slot, value: Any, checksum_of: Callable[[Tensor], Any]) -> Callable[[], bool]:
    """A function that says whether the slot still has this value."""
    if not isinstance(value, Tensor):  # a dropout's rate
        return lambda: slot.now() == value
    before, checksum = value.detach(), checksum_of(value)

    def is_unchanged() -> bool:
        """It may have been replaced by an equal tensor, as when a cache is filled again."""
        now = slot.read(slot.holder, slot.key)  # a guard has shown that it exists
        if before.is_set_to(now):
            return checksum_of(now) == checksum
        return checksum_of(before) == checksum and not compare(now, before, EXACT)

    return is_unchanged


class Premises:
    """What a traced call read from the model, and its rewritten graph."""

    def __init__(self, snapshot: Snapshot, module: nn.Module, trace: Trace) -> None:
        self.snapshot, self.epoch, self.draws = snapshot, -1, bool(trace.evidence.draws)
        self.saved_time = _SHARE_SAVED * time_in_torch(trace.graph.nodes)
        self.reads, self.writes = _places(trace.inputs.slots), _places(trace.stores)
        for place in self.reads.keys() & (self.writes.keys() | snapshot.written.keys()):
            raise Unplannable(f"it carries `{self.reads[place]}` from one call to the next")
        self.graph, self.limits = Captured(trace, Goal.FROZEN), list[str]()  # for a report
        private, self._checks = ids_of_modules(module), []  # the snapshot watches these objects
        outer = [x for x in trace.inputs.guard.facts if id(x.source) not in private]
        for slot, x in zip(trace.inputs.slots, trace.values, strict=True):
            self._checks.append(_watched(slot, x, snapshot.constants.checksum))
            if id(slot.holder) not in private or not snapshot.owns_any([x]):
                outer.append(Fact(slot.name, self._checks[-1], True))
        self._outer_guard = Guard(outer)

    def hold(self, arguments: list[Tensor]) -> bool:
        """Whether all that it read is unchanged. `Snapshot` says what is checked when."""
        snapshot = self.snapshot
        if self.epoch == snapshot.epoch and not snapshot.is_handed_out:
            return self._outer_guard.holds()
        with snapshot.lock:
            is_stored_over = not self.reads.keys().isdisjoint(snapshot.written)
            if is_stored_over or self.graph.inputs(arguments, reads_layouts=False) is None:
                return False
            is_current = all(map(operator.call, self._checks))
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
