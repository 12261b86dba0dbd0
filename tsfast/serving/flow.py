"""Dataflow between a plan's steps, and the loop that applies rewrites to them."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.serving.steps import PlanStep
from tsfast.serving.symbols import Fixed
from tsfast.serving.views import fills_its_storage, unexpanded

# Returns None, or a step or a list of steps that write the same values as the given step.
Rewrite = Callable[[PlanStep, "Flow"], Any]


def _readers(steps: Sequence[PlanStep], outputs: Sequence[Tensor]) -> dict[int, set[int]]:
    """For each step that is not dead, the steps that read its results. All are given by index."""
    waiting = collections.defaultdict(set, {storage_key(x): {len(steps)} for x in outputs})
    found = {}
    for time, step in reversed([*enumerate(steps)]):
        readers = {reader for x in step.writes() for reader in waiting.pop(storage_key(x), ())}
        if readers or not step.is_pure:
            found[time] = readers
            partly_written = [x for x in step.writes() if not fills_its_storage(x)]
            for x in *step.reads(), *partly_written:
                waiting[storage_key(x)].add(time)
    return found


class Flow:
    """One pass of a rewrite over the steps. The rewrite may ask it about its step's inputs."""

    def __init__(self, steps: Sequence[PlanStep], outputs: Sequence[Tensor]) -> None:
        self._steps, self._readers, self._now = [*steps], _readers(steps, outputs), 0
        self._last_write: dict[int, int] = {}  # by storage

    def run(self, rewrite: Rewrite) -> list[PlanStep]:
        found: list[PlanStep] = []
        for time in sorted(self._readers):
            self._now, step = time, self._steps[time]
            try:
                step = rewrite(step, self) or step
            except Fixed as error:  # it would need a constant for each size
                error.args[0].fixed.clear()
            found += step if isinstance(step, list) else [step]
            self._steps[time] = found[-1]
            self._last_write |= {storage_key(x): time for x in found[-1].writes()}
        return found

    def producer(self, x: Tensor) -> PlanStep | None:
        """The last step that wrote to x's storage, if its inputs outlast the current step."""
        if (time := self._last_write.get(storage_key(x))) is None:
            return None
        inputs = {*map(storage_key, self._steps[time].reads())}
        is_changed = any(self._last_write.get(key, -1) >= time for key in inputs)
        is_changing = any(storage_key(y) in inputs for y in self._steps[self._now].writes())
        return None if is_changed or is_changing else self._steps[time]

    def private_producer(self, x: Tensor) -> PlanStep | None:
        """The same, if only the current step reads its result, and x is not broadcast."""
        is_only_reader = self._readers.get(self._last_write.get(storage_key(x), -1)) == {self._now}
        return self.producer(x) if is_only_reader and unexpanded(x).numel() == x.numel() else None


def rewritten(
    steps: Sequence[PlanStep], outputs: Sequence[Tensor], *rewrites: Rewrite
) -> list[PlanStep]:
    """Applies the rewrites in turn, and removes dead steps."""
    for rewrite in rewrites:
        steps = Flow(steps, outputs).run(rewrite)
    return [steps[time] for time in sorted(_readers(steps, outputs))]
