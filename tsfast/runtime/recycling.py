"""Hands the memory of the C++ kernels' large results out again, once nothing refers to it.

The C library returns large freed blocks to the system, and a page that comes back costs a fault
that is more expensive than most kernels' work on it. A step asks for the same sizes each time,
so we keep a reference to some of torch's own storages and reuse those that only we still hold.
"""

import os
import sys
import threading
from dataclasses import dataclass

import torch
from torch import Tensor

from tsfast.host.private import storage_key, storage_use_count

SMALLEST = 1 << 20  # bytes; the C library keeps smaller blocks itself


@dataclass(eq=False)
class _Block:
    storage: torch.UntypedStorage
    address: int
    size: int

    def holders(self) -> tuple[int, int]:
        return storage_use_count(storage_key(self.storage)), sys.getrefcount(self.storage)

    def is_idle(self) -> bool:
        return self.holders() == _NOBODY

    def is_unchanged(self) -> bool:
        """Its last owner may have resized it, or moved it to memory that other processes read."""
        storage = self.storage
        same = storage.data_ptr() == self.address and storage.nbytes() == self.size
        return same and storage.resizable() and not storage.is_shared()


_NOBODY = (
    storage_use_count and _Block(torch.empty(1, device="cpu").untyped_storage(), 0, 0).holders()
)


class Recycler:
    """Holds on to at most `budget` bytes, in use or idle."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._blocks: list[_Block] = []  # the least recently used first
        self._lock = threading.Lock()

    def warm(self, fresh: Tensor) -> None:
        """Moves a tensor that was just allocated, and never written, to memory that is mapped."""
        # Deterministic mode fills new tensors. And a lock that is never waited for survives a fork.
        if torch.are_deterministic_algorithms_enabled() or not self._lock.acquire(blocking=False):
            return
        try:
            size = fresh.nbytes
            if block := self._take(size):
                fresh.set_(block.storage, 0, fresh.shape, fresh.stride())
                self._blocks.append(block)
            elif self._make_room(size):
                self._blocks.append(_Block(fresh.untyped_storage(), fresh.data_ptr(), size))
        finally:
            self._lock.release()

    def _take(self, size: int) -> _Block | None:
        for block in reversed(self._blocks):
            if block.size == size and block.is_idle():
                self._blocks.remove(block)
                return block if block.is_unchanged() else None
        return None

    def _make_room(self, size: int) -> bool:
        """Lets go of idle blocks until `size` more bytes fit the budget, if they can."""
        if size > self.budget:
            return False
        excess = sum(block.size for block in self._blocks) + size - self.budget
        for block in list(self._blocks):
            if excess > 0 and block.is_idle():
                self._blocks.remove(block)
                excess -= block.size
        return excess <= 0


def _budget() -> int:
    text = os.environ.get("TSFAST_RECYCLE_MB", "128")
    if not text.isdecimal():
        raise ValueError(f"TSFAST_RECYCLE_MB is {text!r}; expected a whole number of megabytes")
    return int(text) * 10**6


recycler = Recycler(_budget() if storage_use_count else 0)
