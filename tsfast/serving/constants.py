"""The constants that plans compute from the weights. The plans of one model share equal ones."""

import weakref
import zlib

import torch
from torch import Tensor, UntypedStorage

_SMALLEST = 1 << 12  # bytes


class Constants:
    def __init__(self) -> None:
        self._by_content = weakref.WeakValueDictionary[tuple[int, int], UntypedStorage]()
        self._twins = weakref.WeakKeyDictionary[UntypedStorage, weakref.ref[UntypedStorage]]()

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
