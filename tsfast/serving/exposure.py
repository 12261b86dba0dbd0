"""Notices a change to a part of the snapshot that the caller has got hold of."""

import io
import pickle
from typing import Any

from torch import Tensor, nn

from tsfast.rewrite.capture import purity

_MOST_WATCHED, _LARGEST_PICKLE = 8, 1 << 14


class _PlainPickler(pickle.Pickler):
    def persistent_id(self, x: Any) -> None:
        if isinstance(x, Tensor | nn.Module) or (callable(x) and not isinstance(x, type)):
            raise pickle.PicklingError


def _is_plain(value: Any) -> bool:
    """Whether it is a small object of data alone, such as a configuration."""
    try:
        _PlainPickler(stream := io.BytesIO()).dump(value)
    except Exception:
        return False
    return stream.tell() <= _LARGEST_PICKLE


class Exposure:
    """Plain data is compared by its pickle, which is far quicker than checking a large model."""

    def __init__(self) -> None:
        self._watched: dict[int, tuple[Any, bytes]] = {}
        self.is_unknown = False  # whether the caller may hold anything else

    def add(self, value: Any) -> None:
        if self.is_unknown or purity.is_value(value) or id(value) in self._watched:
            return
        if len(self._watched) < _MOST_WATCHED and _is_plain(value):
            self._watched = {**self._watched, id(value): (value, pickle.dumps(value))}
        else:
            self.is_unknown = True

    def may_have_changed(self) -> bool:
        """After a change has been seen once, this is always so."""
        try:
            for value, before in self._watched.values():
                self.is_unknown = self.is_unknown or pickle.dumps(value) != before
        except Exception:
            self.is_unknown = True
        return self.is_unknown
