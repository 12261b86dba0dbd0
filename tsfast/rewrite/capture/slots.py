"""The places in which Python keeps state, each as a mapping and a key."""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tsfast.rewrite.capture import purity

ABSENT: Any = object()


class Attributes:
    """Attributes that are in no `__dict__` of their own, as a mapping."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __getitem__(self, name: str) -> Any:
        getter: Any = type(self.owner).__getattribute__  # which asks no `__getattr__`
        try:
            return getter(self.owner, name)
        except (AttributeError, ValueError):
            return ABSENT

    def __setitem__(self, name: str, value: Any) -> None:
        if value is ABSENT:
            delattr(self.owner, name)
        else:
            setattr(self.owner, name, value)


class Variable:
    """A context variable, as a mapping with one key."""

    def __init__(self, variable: contextvars.ContextVar[Any]) -> None:
        self.variable = variable

    def __getitem__(self, _: str) -> Any:
        return self.variable.get(ABSENT)

    def __setitem__(self, _: str, value: Any) -> None:
        if value is not ABSENT:
            self.variable.set(value)


class Answer:
    """What a function without arguments returns, as a mapping with one key."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function

    def __getitem__(self, _: str) -> Any:
        return self.function()


@dataclass(eq=False)
class Slot:
    """`holder[key]`, with the value that it had before the pass."""

    holder: Any
    key: Any
    value: Any
    name: str  # for a report
    owner: Any = None

    def now(self) -> Any:
        try:
            return self.holder[self.key]
        except LookupError:
            return ABSENT

    def put(self, value: Any) -> None:
        holder = Attributes(self.owner) if isinstance(self.owner, type) else self.holder
        if value is ABSENT and isinstance(holder, dict):
            del holder[self.key]
        else:
            holder[self.key] = value


@dataclass(eq=False)
class Snapshot:
    holder: Any
    before: Any
    name: str
    owner: Any = None


def is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) is tuple:
        return len(a) == len(b) and all(map(is_same, a, b))
    return purity.is_value(a) and repr(a) == repr(b)


def contents(x: Any) -> Any:
    """Of a mutable value that is compared as a whole."""
    return x.tobytes() if purity.is_array(x) else list(x)
