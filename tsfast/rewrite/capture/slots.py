"""The places in which Python keeps state, each as a mapping and a key."""

import contextvars
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from tsfast.rewrite.capture import purity

ABSENT: Any = object()
REGISTRIES = ("_parameters", "_buffers", "_modules")  # where a module keeps those attributes
_TORCHS_DICTS = [name for name, x in vars(nn.Module()).items() if isinstance(x, dict | set)]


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


class ThreadLocals(Mapping[str, Any]):
    """The attributes that a `threading.local` has in the thread that asks."""

    def __init__(self, owner: threading.local) -> None:
        self.owner = owner

    def __getitem__(self, name: str) -> Any:
        return vars(self.owner)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self.owner))

    def __len__(self) -> int:
        return len(vars(self.owner))


class Variable:
    """A context variable, as a mapping with one key."""

    def __init__(self, variable: contextvars.ContextVar[Any]) -> None:
        self.variable = variable

    def __getitem__(self, _: str) -> Any:
        return self.variable.get(ABSENT)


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
        """For an attribute of a module."""
        if value is ABSENT:
            self.holder.pop(self.key, None)
        else:
            self.holder[self.key] = value


class Assignment:
    """An attribute that the code is about to set, with each place that may hold it."""

    def __init__(self, owner: Any, name: str) -> None:
        own = vars(owner)
        holders = [own, *(own[key] for key in REGISTRIES if key in own)]
        self.slots = [Slot(x, name, x.get(name, ABSENT), name, owner) for x in holders]

    def undo(self) -> None:
        for slot in self.slots:
            slot.put(slot.value)


@dataclass(eq=False)
class Snapshot:
    holder: Any
    before: Any
    name: str
    owner: Any = None


def ids_of_modules(model: nn.Module) -> set[int]:
    """With those of the dicts in which torch keeps their attributes, weights and hooks."""
    found = set[int]()
    for module in model.modules():
        own = vars(module)
        found.update(map(id, (module, own, *(own[name] for name in _TORCHS_DICTS if name in own))))
    return found


def is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) is tuple:
        return len(a) == len(b) and all(map(is_same, a, b))
    return purity.is_value(a) and repr(a) == repr(b)


def contents(x: Any) -> Any:
    """Of a mutable value that is compared as a whole."""
    return x.tobytes() if purity.is_array(x) else list(x)
