"""A tuple, list or dict that each call replaces with a new one, such as an LSTM's kept `(h, c)`.

No guard can ask for that same object again. It asks for a container with the same keys, and a graph
reads the items through the attribute that holds it now.
"""

import functools
from typing import Any

from tsfast.rewrite.capture.guard import Fact
from tsfast.rewrite.capture.slots import Slot, is_same
from tsfast.rewrite.capture.state import State

_CONTAINERS = (tuple, list, dict)


def _outline(slot: Slot, others: set[int]) -> Any:
    """The type and the keys of the container in the slot, unless it is one of the others."""
    x = slot.now()
    if type(x) not in _CONTAINERS or id(x) in others:
        return None
    return type(x), tuple(x) if type(x) is dict else len(x)


def _item(slot: Slot, key: Any) -> Any:
    container = slot.now()
    if type(container) not in _CONTAINERS:
        raise LookupError
    return container[key]


def follow_replaced_containers(state: State, stores: list[Slot], kept: list[Any]) -> None:
    """For those that the call took out of `stores`, unless it `kept` them in its results."""
    slots, kept_ids = list(state.slots.values()), set(map(id, kept))
    others = {id(x.value) for x in slots if type(x.value) in _CONTAINERS}
    waiting = [(x, (id(x.holder), x.key)) for x in stores]
    while waiting:
        slot, address = waiting.pop()
        old, place = slot.value, slot.place()
        if type(old) in _CONTAINERS and state.routes[id(old)] == 1 and id(old) not in kept_ids:
            others.discard(id(old))
            state.forget(address, old)
            outline = type(old), tuple(old) if type(old) is dict else len(old)
            ask = functools.partial(_outline, place, others)
            state.facts.append(Fact(slot.name, ask, outline, test=is_same))
            for item in [x for x in slots if x.holder is old]:
                item.holder, item.read = place, _item
                waiting.append((item, (id(old), item.key)))


def outermost(slot: Slot) -> Slot:
    """The attribute through which an item of such a container is read, or else the slot."""
    return outermost(slot.holder) if isinstance(slot.holder, Slot) else slot
