"""Which step wrote the values that another one reads, and which steps nothing needs."""

import bisect
import collections
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.serving.steps import PlanStep
from tsfast.serving.symbols import Fixed
from tsfast.serving.views import fills_its_storage, unexpanded


class Flow:
    """What a rewrite may ask about the step at `now`."""

    def __init__(self, steps: list[PlanStep], outputs: Sequence[Tensor]) -> None:
        self.steps, self.now = steps, 0
        self._writers: dict[int, list[int]] = collections.defaultdict(list)  # by storage
        self._readers: dict[int, set[int]] = collections.defaultdict(set)  # by writer
        for time, step in enumerate(steps):
            updated = [x for x in step.writes() if not fills_its_storage(x)]
            self._note_reads([*step.reads(), *updated], time)
            for x in step.writes():
                self._writers[storage_key(x)].append(time)
        self._note_reads(outputs, len(steps))

    def _note_reads(self, tensors: Sequence[Tensor], time: int) -> None:
        for x in tensors:
            for writer in self._writers[storage_key(x)][-1:]:
                self._readers[writer].add(time)

    def _last_write(self, x: Tensor, before: int) -> int:
        times = self._writers[storage_key(x)]
        count = bisect.bisect_left(times, before)
        return times[count - 1] if count else -1

    def producer(self, x: Tensor) -> PlanStep | None:
        """The last step that wrote to x's storage, if it could as well run within this one."""
        time = self._last_write(x, self.now)
        if time < 0:
            return None
        step = self.steps[time]
        is_unchanged = all(self._last_write(y, self.now + 1) < time for y in step.reads())
        return step if is_unchanged else None

    def private_producer(self, x: Tensor) -> PlanStep | None:
        """The same, if only this step reads its result, and x repeats none of the values."""
        is_only_reader = self._readers[self._last_write(x, self.now)] == {self.now}
        return self.producer(x) if is_only_reader and unexpanded(x).numel() == x.numel() else None


def without_dead_steps(steps: Sequence[PlanStep], outputs: Sequence[Tensor]) -> list[PlanStep]:
    live, kept = set(map(storage_key, outputs)), []
    for step in reversed(steps):
        if not step.is_pure or not live.isdisjoint(map(storage_key, step.writes())):
            kept.append(step)
            live.difference_update(storage_key(x) for x in step.writes() if fills_its_storage(x))
            live.update(map(storage_key, step.reads()))
    return kept[::-1]


def rewritten(
    steps: Sequence[PlanStep], outputs: Sequence[Tensor], *rewrites: Callable[[Any, Flow], Any]
) -> list[PlanStep]:
    """A rewrite gives None, a step or a list of steps to write the same values in a step's place.

    Those may repeat the work of its producers. Each step goes through the rewrites in turn.
    """
    flow, found = Flow(list(steps), outputs), list[PlanStep]()
    for flow.now, step in enumerate(steps):
        new: Any = step
        try:
            for rewrite in rewrites:
                new = rewrite(new, flow) or new
        except Fixed as error:  # it would need a constant for each size
            error.args[0].fixed.clear()
        flow.steps[flow.now] = step if isinstance(new, list) else new
        found += new if isinstance(new, list) else [new]
    return without_dead_steps(found, outputs)
