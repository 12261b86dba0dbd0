"""The places in which Python keeps state, such as an attribute or an item of a list."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

from torch import nn

from tsfast.rewrite.capture import purity

ABSENT: Any = object()
REGISTRIES = ("_parameters", "_buffers", "_modules")  # where a module keeps those attributes
_TORCHS_DICTS = [name for name, x in vars(nn.Module()).items() if isinstance(x, dict | set)]


@dataclasses.dataclass(eq=False)
class Slot:
    """`read(holder, key)`, with the value that it had before the traced call."""

    holder: Any
    key: Any
    value: Any
    name: str  # for a report
    owner: Any = None  # the object whose attribute it is
    read: Callable[[Any, Any], Any] = operator.getitem

    def now(self) -> Any:
        try:
            return self.read(self.holder, self.key)
        except (LookupError, AttributeError, ValueError):  # the last from an empty closure cell
            return ABSENT

    def put(self, value: Any) -> None:
        """For an attribute of a module."""
        if value is ABSENT:
            self.holder.pop(self.key, None)
        else:
            self.holder[self.key] = value

    def place(self) -> "Slot":
        """A copy that keeps neither the value nor the owner alive."""
        return Slot(self.holder, self.key, None, self.name, None, self.read)


def slots_of_attribute(owner: Any, name: str) -> list[Slot]:
    """Each place in which an assignment could put it."""
    own = vars(owner)
    holders = [own, *(own[key] for key in REGISTRIES if key in own)]
    return [Slot(x, name, x.get(name, ABSENT), name, owner) for x in holders]


def ids_of_modules(model: nn.Module) -> set[int]:
    """With those of the dicts in which torch keeps their attributes, weights and hooks."""
    found = set[int]()
    for module in model.modules():
        own = vars(module)
        found.update(map(id, (module, own, *(own[name] for name in _TORCHS_DICTS if name in own))))
    return found


def is_same(a: Any, b: Any) -> bool:
    """Whether they are one object, or equal immutable values of one type."""
    if a is b or type(a) is not type(b):
        return a is b
    if type(a) is tuple:
        return len(a) == len(b) and all(map(is_same, a, b))
    return purity.is_value(a) and repr(a) == repr(b)
