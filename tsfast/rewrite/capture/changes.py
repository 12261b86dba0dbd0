"""After a traced call: what it changed in its `State`, and the facts that its guard checks."""

import functools
import sys
from typing import Any

from torch import Tensor, nn

from tsfast.host.private import CALL_SLOT
from tsfast.rewrite.capture.guards import ABSENT, Fact, Slot, first_broken, is_same
from tsfast.rewrite.capture.purity import is_torchs_class
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.state import State

_CONTAINERS = tuple, list, dict
_CHANGES = "it changes `{}` as it runs"


def stores_of(state: State) -> list[Slot]:
    """The attributes of modules that the code set. Any other change raises `Uncapturable`."""
    stored: dict[tuple[int, Any], Slot] = {}
    for (owner, _), slots in state.assignments.items():
        if isinstance(state.objects.get(owner), nn.Module):
            stored |= {x.address: x for x in slots if x.now() is not ABSENT}
    for address, slot in state.slots.items():
        if address not in stored and not is_same(slot.now(), slot.value):
            raise Uncapturable(_CHANGES.format(slot.name))
    for holder, keys, name, owner in (*state.namespaces, *state.dicts, *state.caches):
        for key in holder.keys() - keys.keys() - {CALL_SLOT}:
            # An attribute that no line has named was set by another thread.
            is_reached = owner is None or key in state.names or state.computes_names
            if is_reached and (id(holder), key) not in stored:  # perhaps it filled a cache
                raise Uncapturable(_CHANGES.format(name if owner is None else key), lasting=False)
    if fact := first_broken(state.facts):  # a set is usually added to only once
        raise Uncapturable(_CHANGES.format(fact.name), lasting=not isinstance(fact.source, set))
    stores = stored.values()
    return [x for x in stores if isinstance(x.value, Tensor) or not is_same(x.now(), x.value)]


def facts_of(state: State, stores: list[Slot], kept: list[Any], asks_tensors: bool) -> list[Fact]:
    """They hold while the state is as it was before the call.

    Args:
        kept: the objects in the call's results and stored values.
        asks_tensors: the code may have asked whether a tensor has some attribute.
    """
    replaced, facts = _follow_replaced_containers(state, stores, kept), list(state.facts)
    for holder, keys, name, owner in (*state.namespaces, *state.dicts):
        # Python calls a class's special methods without any line naming them.
        reads_all = owner is None or isinstance(owner, type) or state.computes_names
        is_busy = holder is sys.modules or is_torchs_class(owner)
        read = tuple if reads_all and not is_busy else state.names.intersection
        facts.append(Fact(name, functools.partial(read, holder), read(keys), holder))
    for slot in [x for x in state.slots.values() if not isinstance(x.holder, tuple)]:
        if isinstance(slot.value, Tensor) and not vars(slot.value):
            ask, kind = functools.partial(_class_in, slot.place(), asks_tensors), type(slot.value)
            facts.append(Fact(slot.name, ask, kind, slot.holder, is_volatile=asks_tensors))
        else:
            facts.append(Fact(slot.name, slot.place().now, slot.value, slot.holder, is_same))
    # These dicts will probably change between any two calls. A trainer sets attributes too.
    volatile = {id(vars(state.module)), *(id(x.holder) for x in stores)}
    facts = [x for x in facts if id(x.source) not in replaced]
    return [x._replace(is_volatile=True) if id(x.source) in volatile else x for x in facts]


def _class_in(slot: Slot, must_be_bare: bool) -> type | None:
    x = slot.now()
    return None if must_be_bare and getattr(x, "__dict__", None) else type(x)


def _follow_replaced_containers(state: State, stores: list[Slot], kept: list[Any]) -> set[int]:
    """Returns the ids of those that each call replaces, such as an LSTM's last `(h, c)`.

    A later call will find another object there. So the guard asks only for the same type and keys,
    and the items are read through the attribute that holds the container.
    """
    slots, kept_ids, replaced = list(state.slots.values()), set(map(id, kept)), set()
    others = {id(x.value) for x in slots if type(x.value) in _CONTAINERS}
    waiting = [(x, x.address) for x in stores]
    while waiting:
        slot, address = waiting.pop()
        old, place = slot.value, slot.place()
        if type(old) in _CONTAINERS and state.routes[id(old)] == 1 and id(old) not in kept_ids:
            others.discard(id(old))
            state.slots.pop(address, None)
            replaced.add(id(old))
            ask = functools.partial(_outline_in, place, others)
            state.facts.append(Fact(slot.name, ask, _outline(old), test=is_same))
            for item in [x for x in slots if x.holder is old]:
                waiting.append((item, item.address))
                item.holder = place
    return replaced


def _outline(x: Any) -> Any:
    return type(x), tuple(x) if type(x) is dict else len(x)


def _outline_in(slot: Slot, others: set[int]) -> Any:
    """The type and the keys of the container in the slot, unless it is one of the others."""
    x = slot.now()
    return _outline(x) if type(x) in _CONTAINERS and id(x) not in others else None
