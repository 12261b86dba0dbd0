"""Checks at each call that the state which a graph relies on is as it was."""

import gc
import operator
import sys
import types
from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast.backends import native
from tsfast.rewrite.capture.slots import Attributes, Slot, Snapshot, contents, is_same

_DEFINITION = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")


class Places:
    """Slots as two lists, so that one loop in C reads them all."""

    def __init__(self, slots: list[Slot]) -> None:
        self.holders, self.keys = [slot.holder for slot in slots], [slot.key for slot in slots]

    def values(self) -> list[Any]:
        return [*map(operator.getitem, self.holders, self.keys)]


class Guard:
    """It refers to no module but through that module's attributes, so it keeps none alive.

    Args:
        slots: each must hold the same value; or, in place of a tensor, one of the same class.
        namespaces: each may gain or lose attributes, but none of those that are `mentioned`.
        containers: each must have the same length, and a mapping the same keys in the same order.
        wholes: each must have the same contents.
        instances: each must have the same class.
        functions: each must have the same code and defaults.
        absent: none of these slots may come to exist.
        mentioned: None if the code may have read an attribute of any name.
        asks_tensors: the code may have asked whether a tensor has some attribute.
    """

    def __init__(
        self, slots: list[Slot], namespaces: list[Snapshot], containers: list[Snapshot],
        wholes: list[Snapshot], instances: list[Any], functions: list[Any], absent: list[Slot],
        mentioned: set[str] | None, asks_tensors: bool,
    ) -> None:  # fmt: skip
        typed = [x for x in slots if isinstance(x.value, Tensor) and not vars(x.value)]
        others = [x for x in slots if not isinstance(x.value, Tensor) or vars(x.value)]
        self._bare_tensors = Places(typed if asks_tensors else [])
        typed += [Slot(instances, i, x, type(x).__name__) for i, x in enumerate(instances)]
        self._others, self._values = Places(others), [slot.value for slot in others]
        self._typed, self._types = Places(typed), [type(slot.value) for slot in typed]
        keyed = [x for x in containers if x.before and isinstance(x.before, dict)]
        sized = [x for x in containers if not (x.before and isinstance(x.before, dict))]
        self._sized, self._lengths = [x.holder for x in sized], [len(x.before) for x in sized]
        self._keyed = [x.holder for x in namespaces + keyed]
        self._keys = [tuple(x.before) for x in namespaces + keyed]
        self._mentioned, self._namespace_count = mentioned, len(namespaces)
        self._functions, self._definitions = functions, [*map(_DEFINITION, functions)]
        self._absent, self._wholes = (
            Places(absent),
            [(x.holder, contents(x.before)) for x in wholes],
        )
        groups = others, typed, sized, namespaces, keyed, absent, wholes
        self._names = [x.name for group in groups for x in group] + [f.__name__ for f in functions]
        self._quick = (
            *(self._others.holders, self._others.keys, self._values),
            *(self._typed.holders, self._typed.keys, self._types, self._sized, self._lengths),
        )

    def holds(self) -> bool:
        try:
            is_identical = (
                native.is_unchanged(*self._quick)
                and [*map(tuple, self._keyed)] == self._keys
                and [*map(_DEFINITION, self._functions)] == self._definitions
                and not any(map(operator.contains, self._absent.holders, self._absent.keys))
                and not any(map(vars, self._bare_tensors.values()))
                and all(contents(holder) == before for holder, before in self._wholes)
            )
        except (LookupError, RuntimeError, ValueError):  # the latter two from comparing arrays
            return False
        return is_identical or self.culprit() is None  # a value may be equal, yet another object

    def culprit(self) -> str | None:
        """The name of something that has changed."""
        try:
            same = [*map(is_same, self._others.values(), self._values)]
            same += map(operator.is_, map(type, self._typed.values()), self._types)
            same += map(operator.eq, map(len, self._sized), self._lengths)
            same += map(self._has_same_keys, range(len(self._keyed)))
            same += map(
                operator.not_, map(operator.contains, self._absent.holders, self._absent.keys)
            )
            same += [contents(holder) == before for holder, before in self._wholes]
            same += map(is_same, map(_DEFINITION, self._functions), self._definitions)
        except (LookupError, RuntimeError, ValueError):
            return "an attribute"
        if not all(same):
            return f"`{self._names[same.index(False)]}`"
        return "a tensor's attribute" if any(map(vars, self._bare_tensors.values())) else None

    def _has_same_keys(self, i: int) -> bool:
        keys = tuple(self._keyed[i])
        may_differ = i < self._namespace_count and self._mentioned is not None
        if may_differ and not ({*keys} ^ {*self._keys[i]}) & (self._mentioned or set()):
            self._keys[i] = keys
        return keys == self._keys[i]


class QuickGuard:
    """The same in less time. Most of a guard is on classes, Python modules, tables and functions,
    and those are watched as wholes.

    Args:
        guard_without: makes a guard that leaves the objects with these ids unchecked.
    """

    def __init__(self, guard_without: Callable[[set[int]], Guard], skipped: set[int]) -> None:
        self._all = guard = guard_without(skipped)
        self.culprit = guard.culprit
        holders = (*guard._others.holders, *guard._keyed, *guard._sized, *guard._absent.holders)
        found = {id(x): _stamped(x) for x in holders}
        watched = {key for key, x in found.items() if x is not None}
        watched -= set(map(id, guard._bare_tensors.holders))
        dicts, cells = ([x for x in found.values() if type(x) is k] for k in (dict, types.CellType))
        rest = guard_without(skipped | watched | set(map(id, guard._functions)))
        self._watched, self._rest = (dicts, guard._functions, cells), rest.holds
        self._are_unchanged = lambda: False

    def holds(self) -> bool:
        if self._are_unchanged():
            return self._rest()
        versions = native.Versions and native.Versions(*self._watched)  # None without the bindings
        if (holds := self._all.holds()) and versions:
            self._are_unchanged = versions.are_unchanged
        return holds


def _stamped(holder: Any) -> Any:
    """The cell or the dict behind it, if each change of the holder is sure to show there."""
    if type(holder) is Attributes and type(holder.owner) is types.CellType:
        return holder.owner
    if type(holder) is types.MappingProxyType:
        behind = gc.get_referents(holder)[0]
        return behind if type(behind) is dict else None
    if type(holder) is not dict or holder.get("__name__") == "__main__":  # that changes too often
        return None
    # From Python 3.13 an instance may keep its attributes outside its dict.
    return holder if sys.version_info < (3, 13) or "__spec__" in holder else None
