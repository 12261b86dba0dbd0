"""A cache by signature, with the one rule for when recording a call pays.

Call plans, captured graphs and the plans of a frozen model are all expensive to make, and each
serves only calls of one signature. So a signature is recorded once it has recurred, and only while
the budget lasts: a small allowance, plus a share of the time that earlier recordings have saved.

Times are in nanoseconds, and are estimates from counts and sizes. A clock would let the machine's
load decide which kernels run, and so how a result is rounded.
"""

import collections
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

SIGHTINGS = 4
_SHARE_OF_SAVINGS = 0.5
# So many unserved calls pay for one more recording. That takes some tens of calls, or about 1%.
_CALLS_FOR_A_RECORDING = 2000
_LONGEST_GAP = 16  # calls between two sightings. An epoch's short last batch comes more rarely
LASTING_DELAY = 256  # sightings, before a failure that will probably recur is tried again
_MOST_COUNTED = 1024


@dataclass
class Budget:
    """The time that may still go into recordings. Several caches can share one."""

    balance: float


@dataclass(slots=True)
class _Count:
    sightings: int = 0
    last_call: int = 0
    delay: int = 0  # after a failure


class SignatureCache(Generic[T]):
    """For each call: `get`; then `note_saved` if the entry served it, or else `is_due`.

    When that says yes, record the call, and end with `put` or `note_failure`.

    Args:
        capacity: beyond this, the entry that has waited longest for a call is dropped.
        sightings: the call of a signature at which it is recorded.
        longest_gap: the count starts again after so many calls with other signatures.
    """

    def __init__(
        self,
        budget: Budget,
        capacity: int,
        sightings: int = SIGHTINGS,
        longest_gap: float = _LONGEST_GAP,
    ) -> None:
        self.budget, self.capacity = budget, capacity
        self.entries = collections.OrderedDict[Hashable, T]()  # the last one used comes last
        self._sightings, self._longest_gap = sightings, longest_gap
        # By hash, as a signature may hold a caller's objects.
        self._counts = collections.defaultdict[int, _Count](_Count)
        self._calls, self._last_cost = 0, 0.0
        self._last_used: T | None = None

    def get(self, signature: Hashable) -> T | None:
        self._calls += 1
        entry = self.entries.get(signature)
        if entry is not None and entry is not self._last_used:
            self._last_used = entry
            try:  # noqa: SIM105, as `suppress` takes longer than all the rest
                self.entries.move_to_end(signature)
            except KeyError:  # another thread has dropped it
                pass
        return entry

    def note_saved(self, time: float) -> None:
        self.budget.balance += _SHARE_OF_SAVINGS * time

    def is_due(self, signature: Hashable, at_once: bool = False, is_free: bool = False) -> bool:
        """Counts a call that no entry serves, and says whether to record it.

        Args:
            at_once: it need not have recurred.
            is_free: it is recorded even if the budget is used up.
        """
        self.budget.balance += self._last_cost / _CALLS_FOR_A_RECORDING
        count = self._count(signature)
        if self._calls - count.last_call > self._longest_gap:
            count.sightings = 0
        count.sightings, count.last_call = count.sightings + 1, self._calls
        has_recurred = count.sightings >= max(1 if at_once else self._sightings, count.delay)
        return has_recurred and (is_free or self.budget.balance > 0)

    def put(self, signature: Hashable, entry: T, cost: float) -> None:
        self.charge(cost)
        self._counts.pop(hash(signature), None)
        self.entries.pop(signature, None)
        self.entries[signature] = self._last_used = entry
        while len(self.entries) > self.capacity:
            self.entries.popitem(last=False)

    def note_failure(self, signature: Hashable, cost: float, is_lasting: bool) -> None:
        """Each further failure makes the wait longer."""
        self.charge(cost)
        count = self._count(signature)
        count.sightings = 0
        count.delay = max(2 * count.delay, LASTING_DELAY if is_lasting else 1)

    def clear(self) -> None:
        self.entries.clear()
        self._counts.clear()
        self._last_used = None

    def charge(self, cost: float) -> None:
        self.budget.balance -= cost
        self._last_cost = cost or self._last_cost

    def _count(self, signature: Hashable) -> _Count:
        if len(self._counts) > _MOST_COUNTED:
            self._counts.clear()
        return self._counts[hash(signature)]
