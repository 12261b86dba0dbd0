"""Decides when a kind of call has recurred often enough for its capture to pay.

It goes by counts alone. A clock would make the dropout masks of a seed depend on the machine.
"""

from collections.abc import Hashable
from dataclasses import dataclass

SIGHTINGS = 4
PAYBACK = 8  # calls that a capture must serve
_LONGEST_GAP = 16  # calls between two sightings. An epoch's short last batch comes more rarely
_LASTING_DELAY = 64  # sightings, before a failure that will probably recur is tried again
_MOST_RECORDS = 1024


@dataclass
class _Record:
    count: int = 0
    last_call: int = 0
    delay: int = 0  # after a failed capture


class Patience:
    """Each capture that has not paid yet, beyond the first `allowance`, doubles the wait.

    Signatures are held by their hashes, since they may refer to a caller's objects.
    """

    def __init__(self, allowance: int = 4) -> None:
        self.unpaid, self._allowance = 0, allowance
        self._records: dict[int, _Record] = {}

    @property
    def is_exhausted(self) -> bool:
        return self.unpaid >= self._allowance

    def is_due(self, signature: Hashable, call_number: int, at_once: bool = False) -> bool:
        """Counts a call that nothing captured serves."""
        record = self._record(signature)
        if call_number - record.last_call > _LONGEST_GAP:
            record.count = 0
        record.count, record.last_call = record.count + 1, call_number
        needed = 1 if at_once else SIGHTINGS
        if self.is_exhausted:
            needed = SIGHTINGS * 2 ** (1 + self.unpaid - self._allowance)
        return record.count >= max(needed, record.delay)

    def has_failed(self, signature: Hashable) -> bool:
        return self._record(signature).delay > 0

    def may_soon_succeed(self, signature: Hashable) -> bool:
        return self._record(signature).delay < _LASTING_DELAY

    def note_capture(self, signature: Hashable) -> None:
        self._records.pop(hash(signature), None)
        self.unpaid += 1

    def note_failure(self, signature: Hashable, lasting: bool) -> None:
        record = self._record(signature)
        self.unpaid += not record.delay
        record.count, record.delay = 0, max(1, record.delay) * (_LASTING_DELAY if lasting else 2)

    def _record(self, signature: Hashable) -> _Record:
        if len(self._records) > _MOST_RECORDS:
            self._records.clear()
        return self._records.setdefault(hash(signature), _Record())
