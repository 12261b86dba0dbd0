"""Checks at each call that the Python state which a graph relies on is as it was."""

import collections
import gc
import operator
import sys
from collections.abc import Callable, Iterable
from types import CellType, FunctionType, MappingProxyType
from typing import Any, NamedTuple

from tsfast.backends import native


class Fact(NamedTuple):
    """One thing that a graph relies on. It holds while `test(ask(), answer)` is true."""

    name: str  # for a report
    ask: Callable[[], Any]
    answer: Any
    source: Any = None  # an object that must change for the answer to change, if one is known
    test: Callable[[Any, Any], bool] = operator.eq


def first_broken(facts: Iterable[Fact]) -> str | None:
    """The name of a fact that no longer holds."""
    for name, ask, answer, _, test in facts:
        try:
            if not test(ask(), answer):
                return name
        except (RuntimeError, ValueError, ReferenceError):  # from tensors, arrays or a dead module
            return name
    return None


class Guard:
    """Checks a list of facts. Those about a dict, a function or a closure cell are skipped while
    no such source has changed, which one call of C++ finds out."""

    def __init__(self, facts: list[Fact]) -> None:
        self.facts = facts
        sources = [_versioned(x.source) for x in facts]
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
