"""Checks at each call that the state which a graph relies on is as it was."""

import inspect
import operator
from typing import Any

from torch import Tensor

from tsfast.backends import native
from tsfast.rewrite.capture.slots import Slot, Snapshot, contents, is_same


class Places:
    """Slots as two lists, so that one loop in C reads them all."""

    def __init__(self, slots: list[Slot]) -> None:
        self.holders, self.keys = [slot.holder for slot in slots], [slot.key for slot in slots]

    def values(self) -> list[Any]:
        return [*map(operator.getitem, self.holders, self.keys)]


class Guard:
    """Of tensors and `instances` it checks the classes, and of what is `sized` the lengths.

    A Python module may gain attributes, as it does by a later import, unless they are `mentioned`.
    """

    def __init__(
        self, slots: list[Slot], sized: list[Snapshot], wholes: list[Snapshot],
        instances: list[Any], mentioned: set[str],
    ) -> None:  # fmt: skip
        self._modules = {
            i: x.before.keys() & mentioned
            for i, x in enumerate(sized)
            if inspect.ismodule(x.owner) and x.holder is vars(x.owner)
        }
        self._mentioned = mentioned
        others = [slot for slot in slots if not isinstance(slot.value, Tensor)]
        typed = [slot for slot in slots if isinstance(slot.value, Tensor)]
        typed += [Slot(instances, i, x, type(x).__name__) for i, x in enumerate(instances)]
        self._names = [x.name for x in others + typed] + [x.name for x in sized]
        self._others, self._values = Places(others), [slot.value for slot in others]
        self._typed, self._types = Places(typed), [type(slot.value) for slot in typed]
        self._sized, self._lengths = [x.holder for x in sized], [len(x.before) for x in sized]
        self._wholes = [(x, contents(x.before)) for x in wholes]
        self._quick = (
            *(self._others.holders, self._others.keys, self._values),
            *(self._typed.holders, self._typed.keys, self._types, self._sized, self._lengths),
        )

    def holds(self) -> bool:
        if native.is_unchanged(*self._quick):
            return not self._wholes or self._changed_whole() is None
        return self.culprit() is None  # a value may be equal without being the same object

    def culprit(self) -> str | None:
        """The name of something that has changed."""
        try:
            same = [*map(is_same, self._others.values(), self._values)]
            same += map(operator.is_, map(type, self._typed.values()), self._types)
        except LookupError:
            return "an attribute"
        for i, before in self._modules.items():
            names = self._sized[i]
            if len(names) != self._lengths[i] and names.keys() & self._mentioned == before:
                self._lengths[i] = len(names)
        same += map(operator.eq, map(len, self._sized), self._lengths)
        if not all(same):
            return f"`{self._names[same.index(False)]}`"
        return self._changed_whole()

    def _changed_whole(self) -> str | None:
        return next(
            (f"`{x.name}`" for x, before in self._wholes if contents(x.holder) != before), None
        )
