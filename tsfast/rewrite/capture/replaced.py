"""A tuple, list or dict that each call replaces with a new one, such as an LSTM's last `(h, c)`.

No guard can ask for that same object again. It asks for a container with the same keys, and a graph
reads the items through the attribute that holds it now.
"""

import functools
from typing import Any

from tsfast.rewrite.capture.guards import Fact, Slot, is_same
from tsfast.rewrite.capture.state import State

_CONTAINERS = tuple, list, dict


def follow_replaced_containers(state: State, stores: list[Slot], kept: list[Any]) -> None:
    """For those that the call took out of `stores`, unless it `kept` them in its results."""
    slots, kept_ids = list(state.slots.values()), set(map(id, kept))
    others = {id(x.value) for x in slots if type(x.value) in _CONTAINERS}
    waiting = [(x, x.address) for x in stores]
    while waiting:
        slot, address = waiting.pop()
        old, place = slot.value, slot.place()
        if type(old) in _CONTAINERS and state.routes[id(old)] == 1 and id(old) not in kept_ids:
            others.discard(id(old))
            state.slots.pop(address, None)
            state.replaced.add(id(old))
            ask = functools.partial(_outline_in, place, others)
            state.facts.append(Fact(slot.name, ask, _outline(old), test=is_same))
            for item in [x for x in slots if x.holder is old]:
                waiting.append((item, item.address))
                item.holder = place


def _outline(x: Any) -> Any:
    return type(x), tuple(x) if type(x) is dict else len(x)


def _outline_in(slot: Slot, others: set[int]) -> Any:
    """The type and the keys of the container in the slot, unless it is one of the others."""
    x = slot.now()
    return _outline(x) if type(x) in _CONTAINERS and id(x) not in others else None
