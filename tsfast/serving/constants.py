"""The constants that plans compute from the weights. The plans of one model share equal ones."""

import weakref
import zlib
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.host.private import version_of
from tsfast.serving.packing import in_panels

_SMALLEST = 1 << 12  # bytes


class Constants:
    def __init__(self) -> None:
        self._by_content = weakref.WeakValueDictionary[tuple[int, int], UntypedStorage]()
        self._twins = weakref.WeakKeyDictionary[UntypedStorage, weakref.ref[UntypedStorage]]()
        self._packed = weakref.WeakKeyDictionary[UntypedStorage, dict[Any, tuple[int, Tensor]]]()

    def packed(self, b: Tensor) -> Tensor:
        """The right factor of a matmul, as the kernel reads it. A weight is packed only once."""
        known = self._packed.setdefault(b.untyped_storage(), {})
        key = b.storage_offset(), b.shape, b.stride()
        if key not in known or known[key][0] != version_of(b):
            known[key] = version_of(b), self.shared(in_panels(b))
        return known[key][1]

    def shared(self, x: Tensor) -> Tensor:
        """x, in the memory of an earlier constant if that holds the same bytes."""
        own = x.untyped_storage()
        if own.nbytes() < _SMALLEST or x.is_conj():
            return x
        twin = self._twins[own]() if own in self._twins else None
        if twin is None:
            twin = self._twin_of(own)
            self._twins[own] = weakref.ref(twin)
        return x.new_empty(0).set_(twin, x.storage_offset(), x.shape, x.stride())

    def _twin_of(self, own: UntypedStorage) -> UntypedStorage:
        content = _bytes(own)
        known = self._by_content.setdefault((len(content), zlib.crc32(content.numpy().data)), own)
        return known if known is own or torch.equal(_bytes(known), content) else own


def _bytes(memory: UntypedStorage) -> Tensor:
    return torch.empty(0, dtype=torch.uint8, device="cpu").set_(memory)
