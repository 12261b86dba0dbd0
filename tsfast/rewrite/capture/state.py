"""The Python state that a pass can reach: a snapshot to roll back to, and guards for later calls.

The walk starts at the module, and at each global that a line uses. It enters every item of a
container, and those attributes whose names the lines so far have mentioned. So it finds more than
the pass reads, never less, and it finds each thing before the line that could change it runs.
"""

import collections
import contextvars
import functools
import operator
import sys
import threading
import types
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from tsfast.host.private import CALL_SLOT
from tsfast.rewrite.capture import purity
from tsfast.rewrite.capture.guard import Guard
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import (
    ABSENT,
    Answer,
    Attributes,
    Slot,
    Snapshot,
    Variable,
    contents,
    is_same,
)

if TYPE_CHECKING:
    from tsfast.rewrite.capture.carried import Carried

_MOST_SLOTS, _LARGEST_ARRAY = 200_000, 1 << 20
_CACHE = type(functools.lru_cache(len))
# The attributes through which the usual wrappers reach what they wrap.
_PARTS: dict[type, tuple[str, ...]] = {
    types.MethodType: ("__func__", "__self__"),
    types.MethodWrapperType: ("__self__",),
    classmethod: ("__func__",),
    staticmethod: ("__func__",),
    property: ("fget", "fset"),
    functools.partial: ("func", "args", "keywords"),
    _CACHE: ("__wrapped__",),
}
_PLAIN_BASES = (
    *(object, dict, list, tuple, int, float, str, collections.OrderedDict, collections.defaultdict),
    *(types.SimpleNamespace, types.MappingProxyType, BaseException, threading.local),
)


class State:
    def __init__(self) -> None:
        self.slots: dict[tuple[int, Any], Slot] = {}
        self.tensors: dict[int, list[Slot]] = collections.defaultdict(list)  # by id
        self.cached_code: set[types.CodeType] = set()
        self.names: set[str] = set()
        self.routes: dict[int, int] = collections.Counter()  # by id, the ways that lead to a value
        self._reads_everything = False
        self._seen: dict[int, Any] = {}
        self._waiting: list[tuple[Any, str, Any]] = []
        self._namespaces: list[Snapshot] = []  # entered by name
        self._containers: list[Snapshot] = []
        self._wholes: list[Snapshot] = []
        self._instances: list[Any] = []

    def visit(self, value: Any, name: str) -> None:
        self._waiting.append((value, name, None))
        self._walk()

    def knows(self, value: Any) -> bool:
        return id(value) in self._seen

    @staticmethod
    def is_plain(kind: type) -> bool:
        """Whether an instance is no more than its `__dict__`."""
        return all(not _is_opaque(base) and not _slot_names(base) for base in kind.__mro__[:-1])

    def follow(self, holder: dict[str, Any], path: tuple[str, ...]) -> None:
        """Takes in a global such as `torch.fft.rfft`, and no more of the modules on the way."""
        name, rest, value = path[0], path[1:], holder[path[0]]
        if rest and isinstance(value, types.ModuleType) and rest[0] in vars(value):
            self.slots.setdefault((id(holder), name), Slot(holder, name, value, name))
            self.follow(vars(value), rest)
        else:
            self._add_slot(holder, name, name)
            self._walk()

    def mention(self, names: Iterable[str]) -> None:
        """Takes in the attributes of these names, on everything found so far and later."""
        if fresh := set(names) - self.names:
            self.names |= fresh
            for space in self._namespaces:
                for name in space.before.keys() & fresh:
                    self._add_slot(space.holder, name, name, space.owner)
            self._walk()

    def read_everything(self) -> None:
        """For code that computes the names of attributes."""
        if not self._reads_everything:
            self._reads_everything = True
            for space in list(self._namespaces):
                self._enter(space)
            self._walk()

    def _add_slot(self, holder: Any, key: Any, name: str, owner: Any = None) -> None:
        known = self.slots.get((id(holder), key))
        if known and isinstance(known.value, types.ModuleType):
            self._waiting.append((known.value, name, owner))  # `follow` may have passed through it
        if known or key == CALL_SLOT:
            return
        if len(self.slots) > _MOST_SLOTS:
            raise Uncapturable("it can reach too much Python state to check at each call")
        slot = Slot(holder, key, None, name, owner)
        slot.value = slot.now()
        self.slots[id(holder), key] = slot
        if isinstance(slot.value, Tensor):
            self.tensors[id(slot.value)].append(slot)
        self._waiting.append((slot.value, name, owner))

    def _walk(self) -> None:
        while self._waiting:
            value, name, owner = self._waiting.pop()
            self.routes[id(value)] += 1
            if type(value) is str and value.isidentifier():
                self.mention([value])
            elif id(value) not in self._seen and not purity.is_inert(value):
                self._seen[id(value)] = value
                self._open(value, name, owner)

    def _open(self, x: Any, name: str, owner: Any) -> None:
        kind = type(x)
        if kind in _PARTS:
            self._waiting += [(getattr(x, part), name, None) for part in _PARTS[kind]]
            if kind is _CACHE:
                self.cached_code.add(getattr(x.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        elif kind is types.FunctionType:
            self._open_function(x, name)
        elif issubclass(kind, type):
            self._open_class(x, name)
        elif issubclass(kind, types.ModuleType):
            self._add_namespace(vars(x), name, x)
        elif x is sys.modules:
            self._add_namespace(x, name, sys)
        elif issubclass(kind, Tensor):
            if vars(x):
                self._add_namespace(vars(x), name, x)
        elif issubclass(kind, weakref.ref):
            if not isinstance(x(), Tensor):  # a tensor is of use only if a slot holds it too
                self._waiting.append((x(), name, None))
        elif kind is contextvars.ContextVar:
            self._add_slot(Variable(x), "value", name)
        elif kind in (set, collections.deque) or purity.is_array(x):
            self._open_whole(x, name)
        elif kind is types.BuiltinFunctionType and purity.reads_a_setting(x):
            self._add_slot(Answer(x), "value", name)
        elif kind is types.BuiltinFunctionType and _is_bound(x):
            self._waiting.append((x.__self__, name, None))
        elif kind is not types.MemberDescriptorType:
            self._open_instance(x, name, owner)

    def _open_function(self, function: Any, name: str) -> None:
        if purity.is_unwatched(function.__globals__.get("__name__")):
            self._waiting.append((getattr(function, "__wrapped__", None), name, None))
            return
        self._waiting += [(x, name, None) for x in (function.__defaults__, function.__kwdefaults__)]
        for label, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            if id(cell) not in self._seen and label != "__class__":
                self._seen[id(cell)] = cell
                self._add_slot(Attributes(cell), "cell_contents", label)
        if vars(function):
            self._add_namespace(vars(function), name, function)

    def _open_class(self, kind: type, name: str) -> None:
        if purity.is_written_in_c(kind):
            if not purity.is_pure(kind) and kind not in _PLAIN_BASES:
                raise Uncapturable(f"it uses `{name}`, whose effects a graph would not repeat")
        elif not purity.is_unwatched(kind.__module__):
            own = vars(kind)
            self._add_namespace(own, kind.__name__, kind)
            # Python calls these without any line naming them.
            special = [x for key, x in own.items() if key.startswith("__") and callable(x)]
            self._waiting += [(x, name, None) for x in special if type(x) is types.FunctionType]
        self._waiting += [(base, name, None) for base in kind.__bases__]

    def _open_whole(self, x: Any, name: str) -> None:
        if purity.is_array(x) and (x.nbytes > _LARGEST_ARRAY or x.dtype.hasobject):
            raise Uncapturable(f"it uses the array `{name}`, too large to check at each call")
        self._wholes.append(Snapshot(x, x.copy(), name))
        if not purity.is_array(x):
            self._waiting += [(item, name, None) for item in x]

    def _open_instance(self, x: Any, name: str, owner: Any) -> None:
        kind = type(x)
        foreign = [k for k in kind.__mro__ if k not in _PLAIN_BASES and _is_opaque(k)]
        if foreign:
            if not (callable(x) and purity.is_pure(x)):
                raise Uncapturable(f"it uses `{name}`, whose effects a graph would not repeat")
            return
        if isinstance(x, dict | list | tuple | types.MappingProxyType):
            self._open_container(x, name, owner)
        if kind in (dict, list, tuple, collections.OrderedDict):
            return
        self._instances.append(x)
        self._waiting.append((kind, name, None))
        if isinstance(x, threading.local):
            stored: Any = [*vars(x), *(key for key in vars(kind) if not key.startswith("__"))]
        else:
            stored = [key for base in kind.__mro__ for key in _slot_names(base)]
            if hasattr(x, "__dict__"):
                self._add_namespace(vars(x), name, x)
        attributes = Attributes(x)
        for key in stored:
            self._add_slot(attributes, key, key, x)

    def _open_container(self, x: Any, name: str, owner: Any) -> None:
        is_sequence = isinstance(x, list | tuple)
        if isinstance(x, dict | list):
            self._containers.append(Snapshot(x, list(x) if is_sequence else dict(x), name, owner))
        # A module's parameters, buffers and children are its attributes to the user.
        are_attributes = isinstance(owner, nn.Module) and name in (
            "_parameters",
            "_buffers",
            "_modules",
        )
        for key in range(len(x)) if is_sequence else list(x):
            self._add_slot(
                x, key, str(key) if are_attributes else name, owner if are_attributes else None
            )

    def _add_namespace(self, holder: Any, name: str, owner: Any) -> None:
        space = Snapshot(holder, dict(holder), name, owner)
        self._namespaces.append(space)
        self._enter(space)

    def _enter(self, space: Snapshot) -> None:
        shared = isinstance(space.owner, type | types.ModuleType)
        whole = self._reads_everything and not shared
        for name in space.before if whole else space.before.keys() & self.names:
            self._add_slot(space.holder, name, name, space.owner)

    def changes(self) -> list[Slot]:
        """The slots that hold another value than before, with the earlier one."""
        found = {key: s for key, s in self.slots.items() if not is_same(s.now(), s.value)}
        for space in self._mappings():
            holder, before = space.holder, space.before
            if len(holder) == len(before) and all(
                map(operator.is_, holder.values(), before.values())
            ):
                continue
            named = space in self._namespaces or space.name in (
                "_parameters",
                "_buffers",
                "_modules",
            )
            for key in holder.keys() | before.keys():
                slot = Slot(holder, key, before.get(key, ABSENT), space.name)
                if named:
                    slot.name, slot.owner = key, space.owner
                is_bookkeeping = isinstance(space.owner, type) and key.startswith("__")
                if not is_same(slot.now(), slot.value) and not is_bookkeeping and key != CALL_SLOT:
                    found[id(holder), key] = slot
        return list(found.values())

    def changed_wholes(self) -> list[Snapshot]:
        lists = [x for x in self._containers if isinstance(x.holder, list)]
        resized = [x for x in lists if len(x.holder) != len(x.before)]
        return resized + [x for x in self._wholes if contents(x.holder) != contents(x.before)]

    def _mappings(self) -> list[Snapshot]:
        spaces = [x for x in self._namespaces if not isinstance(x.owner, types.ModuleType)]
        return spaces + [x for x in self._containers if isinstance(x.holder, dict)]

    def roll_back(self) -> None:
        for whole in self.changed_wholes():
            _restore(whole.holder, whole.before)
        for slot in self.changes():
            slot.put(slot.value)

    def guard(self, carried: "Carried") -> Guard:
        """Checks that all is as it was before the pass. Of a tensor it checks only the class."""
        sized = [x for x in self._namespaces if x.holder is not sys.modules]
        sized += [x for x in self._containers if id(x.holder) not in carried.successors]
        slots = map(carried.relocated, self.slots.values())
        mutable = [x for x in slots if not isinstance(x.holder, tuple)]
        return Guard(mutable, sized, self._wholes, self._instances, self.names)


def _is_bound(function: Any) -> bool:
    owner = function.__self__
    is_capsule = type(owner).__name__.lower().startswith(("pycapsule", "pybind11"))
    return not (owner is None or is_capsule or isinstance(owner, types.ModuleType))


@functools.lru_cache(4096)
def _is_opaque(kind: type) -> bool:
    is_error = issubclass(kind, BaseException)
    return purity.is_written_in_c(kind) and not is_error and kind.__module__ != "typing"


def _slot_names(kind: type) -> list[str]:
    if "__slots__" not in vars(kind):
        return []
    return [key for key, x in vars(kind).items() if type(x) is types.MemberDescriptorType]


def _restore(holder: Any, before: Any) -> None:
    if isinstance(holder, list) or purity.is_array(holder):
        holder[... if purity.is_array(holder) else slice(None)] = before
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(before)
