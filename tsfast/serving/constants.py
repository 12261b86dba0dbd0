"""What the plans of one model read: its weights, and the constants computed from them."""

import contextlib
import threading
import weakref
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.backends import native
from tsfast.host.private import is_unwritten, watch_writes
from tsfast.runtime.program import view_on
from tsfast.serving.packing import in_panels

_SMALLEST = 1 << 12  # bytes


class Constants:
    """Attributes:
    weights: the storages that the model's code or its caller may write to.
    """

    def __init__(self) -> None:
        self.weights = weakref.WeakSet[UntypedStorage]()
        self._checksums = weakref.WeakKeyDictionary[UntypedStorage, tuple[int, int]]()
        self._by_content = weakref.WeakValueDictionary[int, UntypedStorage]()
        self._packed = weakref.WeakKeyDictionary[UntypedStorage, dict[Any, tuple[Any, Tensor]]]()
        self._lock = threading.Lock()

    def checksum(self, weight: Tensor) -> tuple[int, int]:
        """The address and a hash of its storage, which is read again only after a possible write.

        A version counter would miss a write through `.data` or NumPy.
        """
        storage = weight.untyped_storage()
        if is_unwritten(weight) and (known := self._checksums.get(storage)):
            return known
        with self._lock:
            address = storage.data_ptr()
            if storage.resizable():  # otherwise NumPy holds that address
                with contextlib.suppress(RuntimeError):  # as for shared memory
                    watch_writes(weight)
            found = self._checksums[storage] = address, native.checksum(address, storage.nbytes())
        return found

    def packed(self, b: Tensor) -> Tensor:
        """The right factor of a matmul, as the kernel reads it. A weight is packed only once."""
        storage, key = b.untyped_storage(), (b.storage_offset(), b.shape, b.stride())
        known = self._packed.setdefault(storage, {})
        checksum = storage in self.weights and self.checksum(b)
        if key not in known or known[key][0] != checksum:
            known[key] = checksum, self.shared(in_panels(b))
        return known[key][1]

    def shared(self, x: Tensor) -> Tensor:
        """x, in the memory of an earlier computed constant if that holds the same bytes."""
        own = x.untyped_storage()
        if own.nbytes() < _SMALLEST or own in self.weights:
            return x
        known = self._by_content.setdefault(native.checksum(own.data_ptr(), own.nbytes()), own)
        is_twin = known is not own and torch.equal(as_bytes(known), as_bytes(own))
        return view_on(known, x) if is_twin else x


def as_bytes(memory: UntypedStorage) -> Tensor:
    return torch.empty(0, dtype=torch.uint8, device="cpu").set_(memory)
