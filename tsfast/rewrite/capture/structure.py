"""Takes arguments and results apart into leaves, and builds the same containers around others."""

import collections
import dataclasses
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

from torch import Size, Tensor

from tsfast.rewrite.capture import purity

_MAPPINGS = (collections.OrderedDict, dict)


class Container(NamedTuple):
    """`kind` with these items and attributes. A tensor's place holds the class `Tensor`."""

    kind: type
    keys: tuple[Any, ...] | None  # of the items, if it is a mapping
    items: tuple[Any, ...]
    attributes: tuple[tuple[str, Any], ...]


@dataclasses.dataclass(unsafe_hash=True)
class Kept:
    """Any other leaf. It is equal to the same object, or to the same value of the same type."""

    value: Any = dataclasses.field(compare=False)
    key: Any


def is_container(x: Any) -> bool:
    if isinstance(x, tuple | list | dict):
        return type(x) is not Size and not isinstance(x, collections.defaultdict)
    has_fields = dataclasses.is_dataclass(type(x)) or type(x) is types.SimpleNamespace
    return has_fields and not callable(x)


def _attributes(x: Any) -> dict[str, Any]:
    slots = {name: getattr(x, name) for name in purity.slot_names(x.__class__) if hasattr(x, name)}
    return getattr(x, "__dict__", {}) | slots


def flatten(x: Any, tensors: list[Tensor], opens: Callable[[Any], bool] = is_container) -> Hashable:
    """The structure of x. Its tensors are appended to `tensors`."""
    if isinstance(x, Tensor) and not x.__dict__:  # a graph would lose its attributes
        tensors.append(x)
        return Tensor
    if x is None:
        return None
    if not opens(x):
        return Kept(x, (type(x), repr(x)) if purity.is_value(x) else id(x))
    keys = None
    items: Iterable[Any] = ()
    if isinstance(x, dict):
        base: Any = next(kind for kind in _MAPPINGS if isinstance(x, kind))
        keys, items = tuple(base.keys(x)), base.values(x)
    elif isinstance(x, tuple | list):
        items = x
    inner = tuple([flatten(item, tensors, opens) for item in items])
    own = _attributes(x).items()
    return Container(type(x), keys, inner, tuple([(k, flatten(v, tensors, opens)) for k, v in own]))


def of_call(args: Any, kwargs: Any) -> tuple[Hashable, list[Tensor]]:
    """The structure of a call's arguments, and their tensors, each of them once."""
    tensors = [x for x in args if type(x) is Tensor and not x.__dict__]
    layout: Hashable = None  # for the usual call, where each microsecond counts
    if kwargs or len(tensors) < len(args):
        tensors = []
        layout = (*kwargs, *[flatten(x, tensors) for x in (*args, *kwargs.values())])
    if len(tensors) < 2 or len({*map(id, tensors)}) == len(tensors):
        return layout, tensors
    ids = [*map(id, tensors)]
    return (layout, *map(ids.index, ids)), [*{id(x): x for x in tensors}.values()]


def unflatten(structure: Any, tensors: Iterator[Any]) -> Any:
    """Builds the containers without running an `__init__` or a method of a subclass."""
    if structure is Tensor:
        return next(tensors)
    if structure is None:
        return None
    if type(structure) is Kept:
        return structure.value
    kind, keys, inner, attributes = structure
    items = [unflatten(item, tensors) for item in inner]
    if issubclass(kind, tuple):
        x = kind(items) if hasattr(kind, "n_fields") else tuple.__new__(kind, items)
    elif keys is not None:
        base: Any = next(base for base in _MAPPINGS if issubclass(kind, base))
        x = base.__new__(kind)
        for key, item in zip(keys, items, strict=True):
            base.__setitem__(x, key, item)
    elif issubclass(kind, list):
        list.extend(x := list.__new__(kind), items)
    else:
        x = kind() if kind is types.SimpleNamespace else object.__new__(kind)
    for name, item in attributes:
        if type(getattr(kind, name, None)) is types.MemberDescriptorType:  # one of its `__slots__`
            object.__setattr__(x, name, unflatten(item, tensors))
        else:
            vars(x)[name] = unflatten(item, tensors)
    return x


def with_own_containers(x: Any) -> Any:
    """A copy of the containers, with the same leaves."""
    tensors: list[Tensor] = []
    return unflatten(flatten(x, tensors), iter(tensors))


def kept_in(structure: Any) -> list[Any]:
    """The leaves that are no tensors, and the classes of the containers."""
    if type(structure) is Container:
        parts = [*structure.items, *(item for _, item in structure.attributes)]
        return [structure.kind, *(leaf for part in parts for leaf in kept_in(part))]
    return [structure.value] if type(structure) is Kept else []
