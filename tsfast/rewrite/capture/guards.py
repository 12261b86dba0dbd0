"""Checks at each call that the Python state which a graph relies on is as it was."""

import collections
import dataclasses
import gc
import itertools
import operator
import sys
from collections.abc import Callable, Iterable
from types import CellType, FunctionType, MappingProxyType
from typing import Any, NamedTuple

from torch import Tensor

from tsfast.backends import native
from tsfast.backends.signature import signature_of
from tsfast.rewrite.capture import purity

ABSENT: Any = object()


@dataclasses.dataclass(eq=False)
class Slot:
    """A place for a value, such as an attribute or a list's item. `value` is from before the call.

    The holder is another slot if each call replaces the container in that one.
    """

    holder: Any
    key: Any
    name: str  # for a report
    value: Any = None
    read: Callable[[Any, Any], Any] = operator.getitem

    @property
    def address(self) -> tuple[int, Any]:
        return id(self.holder), self.key

    def now(self) -> Any:
        try:
            return self.read(self.holder, self.key)
        except (LookupError, AttributeError, ValueError):  # the last from an empty closure cell
            return ABSENT

    def __getitem__(self, key: Any) -> Any:
        return self.now()[key]

    def put(self, value: Any) -> None:
        if value is ABSENT:
            self.holder.pop(self.key, None)
        else:
            self.holder[self.key] = value

    def place(self) -> "Slot":
        """A copy that does not keep the value alive."""
        return Slot(self.holder, self.key, self.name, None, self.read)

    def outermost(self) -> "Slot":
        return self.holder.outermost() if isinstance(self.holder, Slot) else self


def is_same(a: Any, b: Any) -> bool:
    """Whether they are one object, or equal immutable values of one type."""
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) is tuple:
        return len(a) == len(b) and all(map(is_same, a, b))
    return purity.is_value(a) and repr(a) == repr(b)


class Fact(NamedTuple):
    """One thing that a graph relies on. It holds while `test(ask(), answer)` is true."""

    name: str  # for a report
    ask: Callable[[], Any]
    answer: Any
    source: Any = None  # an object that must change for the answer to change, if one is known
    test: Callable[[Any, Any], bool] = operator.eq
    is_volatile: bool = False  # it is checked at every call, whatever its source's version


def first_broken(facts: Iterable[Fact]) -> Fact | None:
    for fact in facts:
        try:
            if not fact.test(fact.ask(), fact.answer):
                return fact
        except (RuntimeError, ValueError, ReferenceError):  # from tensors, arrays or a dead module
            return fact
    return None


class Guard:
    """Checks a list of facts. Those about a dict, a function or a closure cell are skipped while
    no such source has changed, which one call of C++ finds out."""

    def __init__(self, facts: list[Fact]) -> None:
        self.facts = facts
        sources = [None if x.is_volatile else _versioned(x.source) for x in facts]
        self._unversioned = [x for x, source in zip(facts, sources, strict=True) if source is None]
        distinct = {id(x): x for x in sources}.values()
        kinds = dict, FunctionType, CellType
        self._sources = [[x for x in distinct if isinstance(x, kind)] for kind in kinds]
        self._are_unchanged = lambda: False

    def holds(self) -> bool:
        if self._are_unchanged():
            return first_broken(self._unversioned) is None
        versions = native.Versions and native.Versions(*self._sources)  # None without the bindings
        if (holds := first_broken(self.facts) is None) and versions:
            self._are_unchanged = versions.are_unchanged
        return holds


def _versioned(source: Any) -> Any:
    """The dict, function or cell in which each change of the source is sure to show, or None."""
    if type(source) is MappingProxyType:  # the attributes of a class
        behind = gc.get_referents(source)[0]
        return behind if type(behind) is dict else None
    if type(source) is collections.OrderedDict:  # `move_to_end` does not count as a change
        return None if source else source
    if type(source) is not dict:
        return source if type(source) in (FunctionType, CellType) else None
    if source.get("__name__") == "__main__":  # a script's globals change at every step
        return None
    # From Python 3.13 an instance may keep its attributes outside its dict.
    return source if sys.version_info < (3, 13) or "__spec__" in source else None


class Inputs:
    """Fetches a graph's weights, buffers and dropout rates for a call, if its guard holds.

    Tensors that were one object must be so again, and distinct ones must stay distinct.

    Args:
        slots: for each input after the arguments, all the slots that hold it.
        held: for each argument, the slots that hold it too.
    """

    def __init__(
        self, guard: Guard, slots: list[list[Slot]], arguments: list[Tensor], held: list[list[Slot]]
    ) -> None:
        self.guard, self.slots = guard, [group[0].place() for group in slots]
        self._reads = [[getattr(x, f) for x in self.slots] for f in ("read", "holder", "key")]
        self._is_tensor = [isinstance(group[0].value, Tensor) for group in slots]
        tensors = [group[0].value for group in itertools.compress(slots, self._is_tensor)]
        self._layouts, self._distinct = _layouts(tensors), len({*map(id, tensors + arguments)})
        self.holds_an_argument = any(held)
        others = [*(group[1:] for group in slots), *held]
        self._tied = [(i, slot.place()) for i, group in enumerate(others) for slot in group]

    def __call__(self, arguments: list[Tensor], reads_layouts: bool = True) -> list[Any] | None:
        """A frozen model skips the layouts, since torch takes that read for a possible write."""
        if not self.guard.holds():
            return None
        values = [*map(operator.call, *self._reads)]
        tensors, given = [*itertools.compress(values, self._is_tensor)], values + arguments
        if self._tied and any(slot.now() is not given[i] for i, slot in self._tied):
            return None
        is_shared_as_before = len({*map(id, tensors + arguments)}) == self._distinct
        is_laid_out = not reads_layouts or _layouts(tensors) == self._layouts
        return values if is_shared_as_before and is_laid_out else None

    def culprit(self) -> str:
        """For a report: what has changed, when the call is not served."""
        fact = first_broken(self.guard.facts)
        return f"`{fact.name}`" if fact else "one of its tensors"


def _layouts(tensors: list[Tensor]) -> Any:
    if described := signature_of(tensors):  # None on a device that the kernels do not know
        return described[0]
    return [(x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in tensors]
