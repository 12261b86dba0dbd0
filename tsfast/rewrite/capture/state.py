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
import inspect
import itertools
import logging
import operator
import sys
import types
import warnings
import weakref
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, jit, nn

from tsfast.host.private import CALL_SLOT
from tsfast.rewrite.capture import purity, scripted
from tsfast.rewrite.capture.guard import Fact, Guard, first_broken
from tsfast.rewrite.capture.lines import CHANGE_THEIR_OBJECT, names_in
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.slots import ABSENT, REGISTRIES, Slot, is_same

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
    *(types.SimpleNamespace, types.MappingProxyType, BaseException),
)
_DEFINITION = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_IDENTITY = operator.attrgetter("__class__.__mro__", "__dict__")
_BY_NAME = operator.attrgetter, operator.methodcaller


class _Table(NamedTuple):
    """A dict with its keys before the call. One with an `owner` is entered by name."""

    holder: Any
    keys: dict[Any, None]
    name: str
    owner: Any = None


class State:
    """All that the traced call of this module may have read, with its values before the call."""

    def __init__(self, module: nn.Module) -> None:
        self.slots: dict[tuple[int, Any], Slot] = {}
        self.facts: list[Fact] = []  # apart from the slots' values and the tables' keys
        self.tensors: dict[int, list[Slot]] = collections.defaultdict(list)  # by id
        self.cached_code: set[types.CodeType] = set()
        self.names = {"__call__", "_value_", "_member_map_"}  # the lines of `enum` are not watched
        self.closure_names: set[str] = set()
        self.may_change_unseen = False  # as a `defaultdict` does, or a list by its bound `append`
        self.routes: dict[int, int] = collections.Counter()  # by id, the ways that lead to a value
        self._module = module
        self._computes_names = self._reads_everything = False
        self._seen: dict[int, Any] = {}
        self._waiting: list[tuple[Any, str, Any]] = []
        self._namespaces: list[_Table] = []
        self._dicts: list[_Table] = []
        self._caches: list[_Table] = []  # these may gain entries later, but not within the call
        self._add_namespace(vars(Tensor), "Tensor", Tensor)  # a user may add methods to it
        for device in "cpu", "cuda":  # a call's signature has these only under autocast
            self.watch("autocast's dtype", torch.get_autocast_dtype, device)

    def visit(self, value: Any, name: str) -> None:
        self._waiting.append((value, name, None))
        self._walk()

    def knows(self, value: Any) -> bool:
        return id(value) in self._seen

    def objects(self) -> Iterable[Any]:
        return self._seen.values()

    def watch(self, name: str, function: Callable[..., Any], *args: Any) -> None:
        """Later calls must get the same answer from `function(*args)`."""
        ask = functools.partial(function, *args)
        self.facts.append(Fact(name, ask, ask(), args[0] if args else None))

    def forget(self, address: tuple[int, Any], container: Any) -> None:
        """Leaves this slot unguarded, and the keys or the length of this container."""
        self.slots.pop(address, None)
        self._dicts = [x for x in self._dicts if x.holder is not container]
        self.facts = [x for x in self.facts if x.source is not container]

    @staticmethod
    def is_plain(kind: type) -> bool:
        """Whether an instance is no more than its `__dict__`."""
        return all(not _is_opaque(base) and not _slot_names(base) for base in kind.__mro__[:-1])

    def follow(self, holder: dict[str, Any], path: tuple[str, ...]) -> None:
        """Takes in a global such as `torch.fft.rfft`, and no more of the modules on the way."""
        name, rest, value = path[0], path[1:], holder.get(path[0])
        if rest and isinstance(value, types.ModuleType) and rest[0] in vars(value):
            self.slots.setdefault((id(holder), name), Slot(holder, name, value, name))
            self.follow(vars(value), rest)
        else:
            self._add_slot(holder, name, name)
            self._walk()

    def follow_inner_calls(self, function: Any) -> None:
        """The lines of `torch.nn.functional` are not watched, so they must call torch alone."""
        if getattr(function, "__globals__", None) is not vars(nn.functional):
            return
        scopes = vars(nn.functional), vars(torch)
        for scope, name in itertools.product(scopes, function.__code__.co_names):
            if callable(inner := scope.get(name)):
                self.slots.setdefault((id(scope), name), Slot(scope, name, inner, name))
                home = getattr(inner, "__globals__", {}).get("__name__") or inner.__module__
                if not (home or "torch").startswith("torch"):
                    raise Uncapturable(f"`{scope['__name__']}.{name}` has been replaced")

    def mention(self, names: Iterable[str]) -> None:
        """Takes in the attributes of these names, on everything found so far and later."""
        if fresh := set(names) - self.names:
            self.names |= fresh
            for space in self._namespaces:
                for name in space.keys.keys() & fresh:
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

    def _add_slot(
        self, holder: Any, key: Any, name: str, owner: Any = None, read: Any = operator.getitem
    ) -> None:
        known = self.slots.get((id(holder), key))
        if known and isinstance(known.value, types.ModuleType):
            self._waiting.append((known.value, name, owner))  # `follow` may have passed through it
        if known or key == CALL_SLOT:
            return
        if len(self.slots) > _MOST_SLOTS:
            raise Uncapturable("it can reach too much Python state to guard", local=False)
        slot = Slot(holder, key, None, name, owner, read)
        slot.value = slot.now()
        self.slots[id(holder), key] = slot
        if isinstance(slot.value, Tensor):
            self.tensors[id(slot.value)].append(slot)
        self._waiting.append((slot.value, name, owner))

    def _walk(self) -> None:
        while self._waiting:
            value, name, owner = self._waiting.pop()
            self.routes[id(value)] += 1
            if type(value) is str:
                self.mention(names_in(value))
            elif id(value) not in self._seen and not purity.is_inert(value):
                self._seen[id(value)] = value
                self._open(value, name, owner)

    def _open(self, x: Any, name: str, owner: Any) -> None:
        kind = type(x)
        if parts := next((_PARTS[base] for base in kind.__mro__ if base in _PARTS), None):
            self._waiting += [(getattr(x, part), name, None) for part in parts]
            if isinstance(x, functools.partial):
                self._add_namespace(vars(x), name, x)
        elif kind in _BY_NAME:
            self._waiting.append((x.__reduce__()[1], name, None))
        elif x is getattr and name != "getattr":  # no line shows which names it gets
            self.enter_all_of(None, "")
        elif kind is frozenset:
            self._add_keys(x, name)
        elif kind is types.GeneratorType and isinstance(owner, contextlib.ContextDecorator):
            pass  # as a decorator, it makes a new generator for each call
        elif kind is jit.ScriptFunction:
            scripted.show_calls_to_the_tracer()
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
            self._add_slot(x, ABSENT, name, read=lambda variable, _: variable.get())
        elif kind in (set, collections.deque) or purity.is_array(x):
            self._open_whole(x, name)
        elif kind is types.BuiltinFunctionType and purity.reads_a_setting(x):
            self.watch(x.__name__, x)
        elif x is warnings.warn:
            self.watch("warnings", lambda: sum(rule[0] == "error" for rule in warnings.filters))
        elif purity.is_harmless(kind.__module__):  # a library may add methods to a logger
            self._waiting.append((kind, name, None))
            if isinstance(x, logging.Logger):
                self.watch("a logger's level", x.getEffectiveLevel)
        elif kind is types.BuiltinFunctionType and _is_bound(x):
            self.may_change_unseen |= x.__name__ in CHANGE_THEIR_OBJECT
            self._waiting.append((x.__self__, name, None))
        elif kind is not types.MemberDescriptorType:
            self._open_instance(x, name, owner)

    def _open_cache(self, cache: Any, name: str) -> None:
        """An `lru_cache` shows its entries only to the garbage collector."""
        self._waiting.append((cache.__wrapped__, name, None))
        self._add_namespace(vars(cache), name, cache)
        self.cached_code.add(getattr(cache.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        held = [x for x in gc.get_referents(cache) if x is not vars(cache) and x is not _CACHE]
        tables = [x for x in held if type(x) is dict and any(map(_is_link, x.values()))]
        held = [x for x in held if not _is_link(x) and all(x is not table for table in tables)]
        self._waiting.append((tuple(held), name, None))
        for table in tables:  # a link stands for its result, which is among the others
            self.slots |= {(id(table), key): Slot(table, key, x, name) for key, x in table.items()}
            self._caches.append(_Table(table, dict.fromkeys(table), name))

    def _open_function(self, function: Any, name: str) -> None:
        home = function.__globals__.get("__name__")
        if purity.is_unwatched(home) or purity.is_harmless(home):
            self._waiting.append((getattr(function, "__wrapped__", None), name, None))
            return
        ask = functools.partial(_DEFINITION, function)
        self.facts.append(Fact(function.__name__, ask, ask(), function, is_same))
        self._waiting += [(x, name, None) for x in (function.__defaults__, function.__kwdefaults__)]
        labels, cells = function.__code__.co_freevars, function.__closure__ or ()
        for label, cell in zip(labels, cells, strict=True):
            if id(cell) not in self._seen and label != "__class__":
                self._seen[id(cell)] = cell
                self.closure_names.add(label)
                self._add_slot(cell, "cell_contents", label, read=getattr)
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
        if not (purity.is_written_in_c(type(kind)) or _is_torchs_class(type(kind))):
            self._waiting.append((type(kind), name, None))

    def _open_whole(self, x: Any, name: str) -> None:
        if purity.is_array(x) and (x.nbytes > _LARGEST_ARRAY or x.dtype.hasobject):
            raise Uncapturable(f"it uses the array `{name}`, too large to check at each call")
        self.watch(name, _contents if purity.is_array(x) else list, x)
        self._waiting += [] if purity.is_array(x) else [(item, name, None) for item in x]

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
        is_root = x is self._module  # which its own guard must not keep alive
        has_dict = hasattr(x, "__dict__")
        ask = functools.partial(_IDENTITY if has_dict else type, weakref.proxy(x) if is_root else x)
        self.facts.append(Fact(kind.__name__, ask, ask(), vars(x) if is_root else x))
        self._waiting.append((kind, name, None))
        if has_dict:
            self._add_namespace(vars(x), name, x)
        if has_dict and purity.is_numpys(kind):  # whose lines are not watched
            self._enter(self._namespaces[-1], "")
        for key in [key for base in kind.__mro__ for key in _slot_names(base)]:
            self._add_slot(x, key, key, x, object.__getattribute__)

    def _open_container(self, x: Any, name: str, owner: Any) -> None:
        self.may_change_unseen |= isinstance(x, collections.defaultdict)
        if isinstance(x, dict | types.MappingProxyType):
            self._dicts.append(_Table(x, dict.fromkeys(x), name))
            self._add_keys(x, name)
        elif isinstance(x, list):
            self.watch(name, len, x)
        # A module's parameters, buffers and children are its attributes to the user.
        owner = owner if isinstance(owner, nn.Module) and name in REGISTRIES else None
        for key in range(len(x)) if isinstance(x, list | tuple) else list(x):
            self._add_slot(x, key, name if owner is None else str(key), owner)

    def _add_keys(self, keys: Iterable[Any], name: str) -> None:
        """A registry's classes and functions are only compared, and many cannot be entered."""
        objects = [x for x in keys if not (isinstance(x, str | type) or inspect.isroutine(x))]
        self._waiting += [(x, name, None) for x in objects]

    def _add_namespace(self, holder: Any, name: str, owner: Any) -> None:
        space = _Table(holder, dict.fromkeys(holder), name, owner)
        self._namespaces.append(space)
        self._seen[id(holder)] = holder
        self._enter(space)

    def _enter(self, space: _Table, prefix: str | None = None) -> None:
        """Enters what is mentioned; and what has the prefix, unless torch defines it."""
        owner = space.owner
        if self._reads_everything and not isinstance(owner, types.ModuleType):
            prefix = ""
        names = space.keys.keys() & self.names
        if prefix is not None and not _is_torchs_class(owner):
            found = {x for x in space.keys if x.startswith(prefix)}
            is_class = isinstance(owner, type)
            names |= {x for x in found if prefix or not (is_class and x.startswith("_"))}
        for name in names:
            self._add_slot(space.holder, name, name, owner)

    def check_unchanged(self, stored: Container[tuple[int, Any]]) -> None:
        """Raises `Uncapturable` if the call has changed anything but these slots."""
        for address, slot in self.slots.items():
            if address not in stored and not is_same(slot.now(), slot.value):
                raise _changes(slot.name, lasting=True)
        for holder, keys, name, owner in (*self._namespaces, *self._dicts, *self._caches):
            for key in holder.keys() - keys.keys() - {CALL_SLOT}:
                # An attribute that no line has named was set by another thread.
                is_reached = owner is None or key in self.names or self._computes_names
                if is_reached and (id(holder), key) not in stored:
                    raise _changes(
                        name if owner is None else key, lasting=False
                    )  # it may be a cache
        for fact in self.facts:
            if first_broken([fact]):  # a set is usually added to only once
                raise _changes(fact.name, lasting=not isinstance(fact.source, set))

    def guard(self, asks_tensors: bool, volatile: set[int], skipped: Container[int] = ()) -> Guard:
        """Checks that all is as it was before the call.

        Args:
            asks_tensors: the code may have asked whether a tensor has some attribute.
            volatile: the ids of dicts that will probably change between any two calls.
            skipped: the ids of the objects that it leaves unchecked.
        """
        facts = list(self.facts)
        for holder, keys, name, owner in (*self._namespaces, *self._dicts):
            # Python calls a class's special methods without any line naming them.
            reads_all = owner is None or isinstance(owner, type) or self._computes_names
            is_busy = holder is sys.modules or _is_torchs_class(owner)
            read = tuple if reads_all and not is_busy else self.names.intersection
            facts.append(Fact(name, functools.partial(read, holder), read(keys), holder))
        for slot in self.slots.values():
            if isinstance(slot.value, Tensor) and not vars(slot.value):
                ask = functools.partial(_class_of_tensor, slot.place(), asks_tensors)
                fact = Fact(slot.name, ask, type(slot.value), None if asks_tensors else slot.holder)
            else:
                fact = Fact(slot.name, slot.place().now, slot.value, slot.holder, is_same)
            facts += [] if isinstance(slot.holder, tuple) or id(slot.holder) in skipped else [fact]
        facts = [x for x in facts if id(x.source) not in skipped]
        return Guard([x._replace(source=None) if id(x.source) in volatile else x for x in facts])


def _changes(name: str, lasting: bool) -> Uncapturable:
    return Uncapturable(f"it changes `{name}` as it runs", lasting)


def _class_of_tensor(slot: Slot, must_be_bare: bool) -> type | None:
    x = slot.now()
    return None if must_be_bare and getattr(x, "__dict__", None) else type(x)


def _contents(array: Any) -> Any:
    return array.shape, array.dtype, array.tobytes()


def _is_torchs_class(x: Any) -> bool:
    return isinstance(x, type) and x.__module__.partition(".")[0] == "torch"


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
