"""The Python state that a call can reach: what the call changed, and the guards for later calls.

The walk starts at the module, and at each global that a line uses. It enters every item of a
container or a cache, and those attributes whose names the lines so far have mentioned or computed.
So it finds more than the call reads, never less, and it finds each thing before the line that could
change it runs. An object that it cannot enter, such as a file, ends the capture.
"""

import collections
import contextlib
import contextvars
import functools
import gc
import operator
import sys
import threading
import types
import warnings
import weakref
from collections.abc import Callable, Container, Iterable
from typing import Any

from torch import Tensor, nn

from tsfast.host.private import CALL_SLOT
from tsfast.rewrite.capture import purity
from tsfast.rewrite.capture.carried import Carried
from tsfast.rewrite.capture.guard import Guard
from tsfast.rewrite.capture.lines import CHANGE_THEIR_OBJECT
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import (
    ABSENT,
    REGISTRIES,
    Answer,
    Attributes,
    Slot,
    Snapshot,
    ThreadLocals,
    Variable,
    contents,
    is_same,
)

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
    functools.cached_property: ("func",),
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
        self.closure_names: set[str] = set()
        self.may_change_unseen = False  # as a `defaultdict` does, or a list by its bound `append`
        self.routes: dict[int, int] = collections.Counter()  # by id, the ways that lead to a value
        self._computes_names = self._reads_everything = False
        self._seen: dict[int, Any] = {}
        self._waiting: list[tuple[Any, str, Any]] = []
        self._namespaces: list[Snapshot] = []  # entered by name
        self._containers: list[Snapshot] = []
        self._wholes: list[Snapshot] = []
        self._instances: list[Any] = []
        self._functions: list[Any] = []
        self._absent: dict[tuple[int, str], Slot] = {}
        self._answers: set[str] = set()

    def visit(self, value: Any, name: str) -> None:
        self._waiting.append((value, name, None))
        self._walk()

    def knows(self, value: Any) -> bool:
        return id(value) in self._seen

    def objects(self) -> Iterable[Any]:
        return self._seen.values()

    def watch(self, function: Callable[[], Any], name: str) -> None:
        """Later calls must get the same answer from it."""
        if name not in self._answers:
            self._answers.add(name)
            holder = Answer(function)
            self.slots[id(holder), name] = Slot(holder, name, function(), name)

    def note_absence(self, holder: dict[str, Any], name: str) -> None:
        self._absent[id(holder), name] = Slot(holder, name, ABSENT, name)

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

    def enter_all_of(self, owners: list[Any] | None, prefix: str) -> None:
        """For a line that computes the name of an attribute of these; or of any object, if None."""
        self._computes_names = True
        self._reads_everything |= owners is None
        if any(isinstance(x, types.ModuleType) for x in owners or ()):
            raise Uncapturable("it looks up a computed name in a Python module")
        kinds = [x if isinstance(x, type) else type(x) for x in owners or ()]
        chosen = {*map(id, owners or ()), *(id(base) for kind in kinds for base in kind.__mro__)}
        for space in list(self._namespaces):
            self._enter(space, prefix if id(space.owner) in chosen else None)
        self._walk()

    def _add_slot(self, holder: Any, key: Any, name: str, owner: Any = None) -> None:
        known = self.slots.get((id(holder), key))
        if known and isinstance(known.value, types.ModuleType):
            self._waiting.append((known.value, name, owner))  # `follow` may have passed through it
        if known or key == CALL_SLOT:
            return
        if len(self.slots) > _MOST_SLOTS:
            raise Uncapturable("it can reach too much Python state to guard", local=False)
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
        if parts := next((_PARTS[base] for base in kind.__mro__ if base in _PARTS), None):
            self._waiting += [(getattr(x, part), name, None) for part in parts]
        elif kind is types.GeneratorType and isinstance(owner, contextlib.ContextDecorator):
            pass  # as a decorator, it makes a new generator for each call
        elif kind is _CACHE:
            self._open_cache(x, name)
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
            self.watch(x, x.__name__)
        elif x is warnings.warn:
            self.watch(lambda: sum(rule[0] == "error" for rule in warnings.filters), "warnings")
        elif purity.is_harmless(kind.__module__):  # a library may add methods to a logger
            self._waiting.append((kind, name, None))
        elif kind is types.BuiltinFunctionType and _is_bound(x):
            self.may_change_unseen |= x.__name__ in CHANGE_THEIR_OBJECT
            self._waiting.append((x.__self__, name, None))
        elif kind is not types.MemberDescriptorType:
            self._open_instance(x, name, owner)

    def _open_cache(self, cache: Any, name: str) -> None:
        """An `lru_cache` shows its entries only to the garbage collector."""
        self._waiting.append((cache.__wrapped__, name, None))
        self.cached_code.add(getattr(cache.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        held = [x for x in gc.get_referents(cache) if x is not vars(cache) and x is not _CACHE]
        tables = [x for x in held if type(x) is dict and any(map(_is_link, x.values()))]
        held = [x for x in held if not _is_link(x) and all(x is not table for table in tables)]
        self._waiting.append((tuple(held), name, None))
        for table in tables:  # a link stands for its result, which is among the others
            self.slots |= {(id(table), key): Slot(table, key, x, name) for key, x in table.items()}
            self._containers.append(Snapshot(table, dict(table), name))

    def _open_function(self, function: Any, name: str) -> None:
        home = function.__globals__.get("__name__")
        if purity.is_unwatched(home) or purity.is_harmless(home):
            self._waiting.append((getattr(function, "__wrapped__", None), name, None))
            return
        self._functions.append(function)
        self._waiting += [(x, name, None) for x in (function.__defaults__, function.__kwdefaults__)]
        for label, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            if id(cell) not in self._seen and label != "__class__":
                self._seen[id(cell)] = cell
                self.closure_names.add(label)
                self._add_slot(Attributes(cell), "cell_contents", label)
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
        if hasattr(x, "__dict__"):
            self._add_namespace(
                ThreadLocals(x) if isinstance(x, threading.local) else vars(x), name, x
            )
        attributes = Attributes(x)
        for key in [key for base in kind.__mro__ for key in _slot_names(base)]:
            self._add_slot(attributes, key, key, x)

    def _open_container(self, x: Any, name: str, owner: Any) -> None:
        is_sequence = isinstance(x, list | tuple)
        self.may_change_unseen |= isinstance(x, collections.defaultdict)
        if isinstance(x, dict | list):
            self._containers.append(Snapshot(x, list(x) if is_sequence else dict(x), name, owner))
        # A module's parameters, buffers and children are its attributes to the user.
        are_attributes = isinstance(owner, nn.Module) and name in REGISTRIES
        for key in range(len(x)) if is_sequence else list(x):
            self._add_slot(
                x, key, str(key) if are_attributes else name, owner if are_attributes else None
            )

    def _add_namespace(self, holder: Any, name: str, owner: Any) -> None:
        space = Snapshot(holder, dict(holder), name, owner)
        self._namespaces.append(space)
        self._seen[id(holder)] = holder
        self._enter(space)

    def _enter(self, space: Snapshot, prefix: str | None = None) -> None:
        """Enters what is mentioned; and what has the prefix, unless torch defines it."""
        owner = space.owner
        is_fixed = isinstance(owner, type) and owner.__module__.startswith("torch.")
        if self._reads_everything and not isinstance(owner, types.ModuleType):
            prefix = ""
        names = space.before.keys() & self.names
        if prefix is not None and not is_fixed:
            found = {x for x in space.before if x.startswith(prefix)}
            is_class = isinstance(owner, type)
            names |= {x for x in found if prefix or not (is_class and x.startswith("_"))}
        for name in names:
            self._add_slot(space.holder, name, name, owner)

    def changes(self) -> list[Slot]:
        """The slots that hold another value than before, with the earlier one."""
        found = {key: s for key, s in self.slots.items() if not is_same(s.now(), s.value)}
        for space in self._mappings():
            holder, before = space.holder, space.before
            if len(holder) == len(before) and all(
                map(operator.is_, holder.values(), before.values())
            ):
                continue
            named = space in self._namespaces or space.name in REGISTRIES
            for key in holder.keys() | before.keys():
                slot = Slot(holder, key, before.get(key, ABSENT), space.name)
                if named:
                    slot.name, slot.owner = key, space.owner
                is_bookkeeping = isinstance(space.owner, type) and key.startswith("__")
                # What no line has named was changed by another thread.
                is_reached = not named or key in self.names or self._computes_names
                if is_reached and not is_bookkeeping and not is_same(slot.now(), slot.value):
                    found[id(holder), key] = slot
        return [slot for slot in found.values() if slot.key != CALL_SLOT]

    def changed_wholes(self) -> list[Snapshot]:
        lists = [x for x in self._containers if isinstance(x.holder, list)]
        resized = [x for x in lists if len(x.holder) != len(x.before)]
        return resized + [x for x in self._wholes if contents(x.holder) != contents(x.before)]

    def _mappings(self) -> list[Snapshot]:
        spaces = [x for x in self._namespaces if not isinstance(x.owner, types.ModuleType)]
        return spaces + [x for x in self._containers if isinstance(x.holder, dict)]

    def guard(
        self, carried: Carried, module: nn.Module, asks_tensors: bool, skipped: Container[int] = ()
    ) -> Guard:
        """Checks that all is as it was before the call. The signature has the module's class.

        Args:
            skipped: the ids of the objects that it leaves unchecked.
        """

        def kept(places: Iterable[Any]) -> list[Any]:
            return [x for x in places if id(x.holder) not in skipped]

        slots = map(carried.relocated, self.slots.values())
        return Guard(
            kept(x for x in slots if not isinstance(x.holder, tuple)),
            kept(x for x in self._namespaces if x.holder is not sys.modules),
            kept(x for x in self._containers if id(x.holder) not in carried.successors),
            kept(self._wholes),
            [x for x in self._instances if x is not module and id(x) not in skipped],
            [x for x in self._functions if id(x) not in skipped],
            kept(self._absent.values()),
            None if self._computes_names else self.names,
            asks_tensors,
        )


def _is_link(x: Any) -> bool:
    return type(x).__name__ == "_lru_list_elem"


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
