"""A tuple, list or dict that each call replaces with a new one, such as an LSTM's kept `(h, c)`.

No guard can ask for that same object again. It asks for a container with the same keys, and a graph
reads the items through the attribute that holds it now.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

from tsfast.rewrite.capture.slots import ABSENT, Slot, is_same

_CONTAINERS = (tuple, list, dict)
_FITS: Any = object()


def _outline(x: Any) -> tuple[Any, ...]:
    if type(x) not in _CONTAINERS:
        return ()
    return type(x), tuple(x) if type(x) is dict else len(x)


class _Successor:
    """The container that a slot holds now, as a mapping. It is empty unless that container fits."""

    def __init__(self, slot: Slot, others: set[int]) -> None:
        self.slot = dataclasses.replace(slot, value=None, owner=None)
        self._outline, self._others = _outline(slot.value), others

    def __getitem__(self, key: Any) -> Any:
        now = self.slot.now()
        fits = is_same(_outline(now), self._outline) and id(now) not in self._others
        if key is _FITS:
            return fits
        return now[key] if fits else ABSENT


class Carried:
    """The containers that a pass took out of `stores`, unless it `kept` them in its results.

    `routes` counts the ways that lead to each value, by its id.
    """

    def __init__(
        self,
        slots: Collection[Slot],
        routes: Mapping[int, int],
        stores: list[Slot],
        kept: list[Any],
    ) -> None:
        self.successors: dict[int, _Successor] = {}  # by the id of the container
        others = {id(x.value) for x in slots if type(x.value) in _CONTAINERS}
        kept_ids, waiting = set(map(id, kept)), list(stores)
        while waiting:
            slot = waiting.pop()
            old = slot.value
            if type(old) in _CONTAINERS and routes[id(old)] == 1 and id(old) not in kept_ids:
                others.discard(id(old))
                self.successors[id(old)] = _Successor(self.relocated(slot), others)
                waiting += [x for x in slots if x.holder is old]

    def relocated(self, slot: Slot) -> Slot:
        """The slot in which a later call finds the same thing."""
        if successor := self.successors.get(id(slot.value)):
            return Slot(successor, _FITS, True, slot.name)
        if successor := self.successors.get(id(slot.holder)):
            return dataclasses.replace(slot, holder=successor)
        return slot


def outermost(slot: Slot) -> Slot:
    """The attribute through which an item of a carried container is read, or else the slot."""
    return outermost(slot.holder.slot) if isinstance(slot.holder, _Successor) else slot
