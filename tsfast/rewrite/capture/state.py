"""The Python state that a traced call can reach, with its values from before the call.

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
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, jit, nn

from tsfast.host.private import CALL_SLOT
from tsfast.rewrite.capture import calls, purity
from tsfast.rewrite.capture.bytecode import CHANGING_METHODS, names_in
from tsfast.rewrite.capture.guards import ABSENT, Fact, Slot, is_same
from tsfast.rewrite.capture.refusal import Uncapturable

_REGISTRIES = "_parameters", "_buffers", "_modules"  # where a module keeps those attributes
_MOST_SLOTS, _LARGEST_ARRAY = 200_000, 1 << 20
_CACHE = type(functools.lru_cache(len))
# Written in C, these do nothing but pass on to what they hold.
_WRAPPERS = (
    *(types.MethodType, types.MethodWrapperType, classmethod, staticmethod, property),
    *(functools.partial, operator.attrgetter, operator.methodcaller),
)
_DEFINITION = operator.attrgetter("__code__", "__defaults__", "__kwdefaults__")
_IDENTITY = operator.attrgetter("__class__.__mro__", "__dict__")


class _Table(NamedTuple):
    """A dict with its keys before the call. With an `owner`, only mentioned names get slots."""

    holder: Any
    keys: dict[Any, None]
    name: str
    owner: Any = None


class State:
    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.objects: dict[int, Any] = {}  # by id
        self.tensors: dict[int, list[Slot]] = collections.defaultdict(list)  # by id
        self.registries: set[int] = set()  # the ids of the modules' `_REGISTRIES`
        self.cached_code: set[types.CodeType] = set()
        self.closure_names: set[str] = set()
        self.may_change_unseen = False  # as a `defaultdict` does, or a list by its bound `append`
        self.slots: dict[tuple[int, Any], Slot] = {}
        self.facts: list[Fact] = []  # apart from the slots' values and the tables' keys
        self.routes = collections.Counter[int]()  # by id, the ways that lead to a value
        self.assignments: dict[tuple[int, str], list[Slot]] = {}  # by the owner's id and the name
        self.names = {"__call__", "_value_", "_member_map_"}  # the lines of `enum` are not watched
        self.computes_names = self._reads_everything = False
        self._waiting: list[tuple[Any, str]] = []
        self.namespaces: list[_Table] = []
        self.dicts: list[_Table] = []
        self.caches: list[_Table] = []  # these may gain entries later, but not within the call
        self._add_namespace(vars(Tensor), "Tensor", Tensor)  # a user may add methods to it
        for device in "cpu", "cuda":  # a call's signature has these only under autocast
            self.watch("autocast's dtype", torch.get_autocast_dtype, device)

    def visit(self, value: Any, name: str) -> None:
        self._reach(name, value)
        self._walk()

    def watch(self, name: str, function: Callable[..., Any], *args: Any) -> None:
        """Later calls must get the same answer from `function(*args)`."""
        ask = functools.partial(function, *args)
        self.facts.append(Fact(name, ask, ask(), args[0] if args else None))

    def note_assignment(self, owner: Any, name: str) -> None:
        """Before an attribute is set, notes each slot in which the value could land."""
        own = vars(owner)
        holders = [own, *(own[key] for key in _REGISTRIES if key in own)]
        slots = [Slot(x, name, name, x.get(name, ABSENT)) for x in holders]
        self.assignments.setdefault((id(owner), name), slots)

    def follow(self, holder: dict[str, Any], path: tuple[str, ...]) -> None:
        """Adds a global such as `torch.fft.rfft`, but nothing else from the modules on its path."""
        name, rest, value = path[0], path[1:], holder.get(path[0])
        if rest and isinstance(value, types.ModuleType) and rest[0] in vars(value):
            self.slots.setdefault((id(holder), name), Slot(holder, name, name, value))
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
                self.slots.setdefault((id(scope), name), Slot(scope, name, name, inner))
                home = getattr(inner, "__globals__", {}).get("__name__") or inner.__module__
                if not (home or "torch").startswith("torch"):
                    raise Uncapturable(f"`{scope['__name__']}.{name}` has been replaced")

    def mention(self, names: Iterable[str]) -> None:
        """Adds the attributes with these names, of every object that is found, now or later."""
        if fresh := set(names) - self.names:
            self.names |= fresh
            for space in self.namespaces:
                for name in space.keys.keys() & fresh:
                    self._add_slot(space.holder, name, name)
            self._walk()

    def enter_all_of(self, owners: list[Any] | None, prefix: str) -> None:
        """For a line that computes the name of an attribute of these; or of any object, if None."""
        self.computes_names = True
        self._reads_everything |= owners is None
        if any(isinstance(x, types.ModuleType) for x in owners or ()):
            raise Uncapturable("it looks up a computed name in a Python module")
        kinds = [x if isinstance(x, type) else type(x) for x in owners or ()]
        chosen = {*map(id, owners or ()), *(id(base) for kind in kinds for base in kind.__mro__)}
        for space in list(self.namespaces):
            self._enter(space, prefix if id(space.owner) in chosen else None)
        self._walk()

    def _reach(self, name: str, *values: Any) -> None:
        self._waiting += [(x, name) for x in values]

    def _add_slot(self, holder: Any, key: Any, name: str, read: Any = operator.getitem) -> None:
        known = self.slots.get((id(holder), key))
        if known and isinstance(known.value, types.ModuleType):
            self._reach(name, known.value)  # `follow` may have passed through it
        if known or key == CALL_SLOT:
            return
        if len(self.slots) > _MOST_SLOTS:
            raise Uncapturable("it can reach too much Python state to guard", local=False)
        slot = self.slots[id(holder), key] = Slot(holder, key, name, read=read)
        slot.value = slot.now()
        if isinstance(slot.value, Tensor):
            self.tensors[id(slot.value)].append(slot)
        self._reach(name, slot.value)

    def _walk(self) -> None:
        while self._waiting:
            value, name = self._waiting.pop()
            self.routes[id(value)] += 1
            if type(value) is str:
                self.mention(names_in(value))
            elif id(value) not in self.objects and not purity.is_inert(value):
                self.objects[id(value)] = value
                self._open(value, name)

    def _open(self, x: Any, name: str) -> None:
        kind = type(x)
        if issubclass(kind, _WRAPPERS):
            self._reach(name, tuple(self._held_by(x, name)))
        elif kind is functools.cached_property:  # before Python 3.12 it also holds a lock
            self._reach(name, x.func)
        elif x is getattr and name != "getattr":  # no line shows which names it gets
            self.enter_all_of(None, "")
        elif kind is jit.ScriptFunction:
            calls.show_scripted_calls()
        elif kind is _CACHE:
            self._open_cache(x, name)
        elif kind is types.FunctionType:
            self._open_function(x, name)
        elif issubclass(kind, type):
            self._open_class(x, name)
        elif issubclass(kind, types.ModuleType | Tensor):
            if vars(x):
                self._add_namespace(vars(x), name, x)
        elif x is sys.modules:
            self._add_namespace(x, name, sys)
        elif issubclass(kind, weakref.ref):
            if not isinstance(x(), Tensor):  # a tensor is of use only if a slot holds it too
                self._reach(name, x())
        elif kind is contextvars.ContextVar:
            self._add_slot(x, ABSENT, name, read=lambda variable, _: variable.get())
        elif kind is frozenset:
            self._reach_keys(x, name)
        elif kind is set and any(isinstance(item, Tensor) for item in x):
            raise Uncapturable(f"it uses `{name}`, a set of tensors")  # `in` goes by their ids
        elif kind in (set, collections.deque):
            self.facts.append(Fact(name, functools.partial(tuple, x), tuple(x), x, is_same))
            self._reach(name, *x)
        elif purity.is_array(x):
            if x.nbytes > _LARGEST_ARRAY or x.dtype.hasobject:
                raise Uncapturable(f"it uses the array `{name}`, too large to check at each call")
            self.watch(name, lambda array: (array.shape, array.dtype, array.tobytes()), x)
        elif kind is types.BuiltinFunctionType and purity.reads_a_setting(x):
            self.watch(x.__name__, x)
        elif x is warnings.warn:
            self.watch("warnings", lambda: sum(rule[0] == "error" for rule in warnings.filters))
        elif purity.is_harmless(kind.__module__):  # a library may add methods to a logger
            self._reach(name, kind)
            if isinstance(x, logging.Logger):
                self.watch("a logger's level", x.getEffectiveLevel)
        elif kind is types.BuiltinFunctionType and purity.is_bound(x):
            self.may_change_unseen |= x.__name__ in CHANGING_METHODS
            self._reach(name, x.__self__)
        elif any(map(purity.is_opaque, kind.__mro__)):
            purity.check_pure(x, name)
            self.may_change_unseen |= purity.changes_an_argument(x)
        else:
            self._open_instance(x, name)

    def _held_by(self, x: Any, name: str) -> list[Any]:
        """What an object written in C refers to, apart from its attributes, which go by name."""
        own = getattr(x, "__dict__", ABSENT)
        if own is not ABSENT:
            self._add_namespace(own, name, x)
        return [y for y in gc.get_referents(x) if y is not own]

    def _open_cache(self, cache: Any, name: str) -> None:
        self.cached_code.add(getattr(cache.__wrapped__, "__code__", None))  # type: ignore[arg-type]
        held = [x for x in self._held_by(cache, name) if not _is_link(x)]
        # In a bounded cache's table, a link stands for a result. That is among the others.
        tables = [x for x in held if type(x) is dict and any(map(_is_link, x.values()))]
        self._reach(name, tuple(x for x in held if all(x is not table for table in tables)))
        for table in tables:
            self.slots |= {(id(table), key): Slot(table, key, name, x) for key, x in table.items()}
            self.caches.append(_Table(table, dict.fromkeys(table), name))

    def _open_function(self, function: Any, name: str) -> None:
        home = function.__globals__.get("__name__")
        if purity.is_unwatched(home) or purity.is_harmless(home):
            self._reach(name, getattr(function, "__wrapped__", None))
            return
        ask = functools.partial(_DEFINITION, function)
        self.facts.append(Fact(function.__name__, ask, ask(), function, is_same))
        self._reach(name, function.__defaults__, function.__kwdefaults__)
        labels, cells = function.__code__.co_freevars, function.__closure__ or ()
        for label, cell in zip(labels, cells, strict=True):
            if label != "__class__":
                self.closure_names.add(label)
                self._add_slot(cell, "cell_contents", label, read=getattr)
        self._add_namespace(vars(function), name, function)

    def _open_class(self, kind: type, name: str) -> None:
        if purity.is_opaque(kind):
            purity.check_pure(kind, name)
        elif not (purity.is_written_in_c(kind) or purity.is_unwatched(kind.__module__)):
            own = vars(kind)
            self._add_namespace(own, kind.__name__, kind)
            # Python calls these without any line naming them.
            special = [x for key, x in own.items() if key.startswith("__")]
            self._reach(name, *filter(inspect.isfunction, special))
        self._reach(name, *kind.__bases__)
        if not (purity.is_written_in_c(type(kind)) or purity.is_torchs_class(type(kind))):
            self._reach(name, type(kind))

    def _open_instance(self, x: Any, name: str) -> None:
        kind: type = type(x)
        if isinstance(x, collections.defaultdict):
            self.may_change_unseen = True
            self.watch(name, getattr, x, "default_factory")
        if isinstance(x, dict | types.MappingProxyType):
            self.dicts.append(_Table(x, dict.fromkeys(x), name))
            self._reach_keys(x, name)
            for key in list(x):
                self._add_slot(x, key, str(key) if name in _REGISTRIES else name)
        elif isinstance(x, list | tuple):
            if isinstance(x, list):
                self.watch(name, len, x)
            for key in range(len(x)):
                self._add_slot(x, key, name)
        if kind in (tuple, list, dict) or (kind is collections.OrderedDict and not vars(x)):
            return
        is_root = x is self.module  # which its own guard must not keep alive
        own: Any = getattr(x, "__dict__", None)
        read = type if own is None else _IDENTITY
        ask = functools.partial(read, weakref.proxy(x) if is_root else x)
        self.facts.append(Fact(kind.__name__, ask, ask(), own if is_root else x))
        self._reach(name, kind)
        if own is not None:  # NumPy's lines are not watched, so they may read any attribute
            self._add_namespace(own, name, x, "" if purity.is_numpys(kind) else None)
        for key in purity.slot_names(kind):
            self._add_slot(x, key, key, object.__getattribute__)
        if isinstance(x, nn.Module):
            self.registries.update(id(own.get(key)) for key in _REGISTRIES)
        elif isinstance(x, contextlib.ContextDecorator) and inspect.isgenerator(own.get("gen")):
            self.objects[id(own["gen"])] = own["gen"]  # a decorator makes a new one for each call

    def _reach_keys(self, keys: Iterable[Any], name: str) -> None:
        """A registry's classes and built-ins are only compared, and many cannot be entered."""
        objects = [x for x in keys if not (isinstance(x, str | type) or inspect.isbuiltin(x))]
        self._reach(name, *objects)

    def _add_namespace(self, holder: Any, name: str, owner: Any, prefix: str | None = None) -> None:
        space = _Table(holder, dict.fromkeys(holder), name, owner)
        self.namespaces.append(space)
        self.objects[id(holder)] = holder
        self._enter(space, prefix)

    def _enter(self, space: _Table, prefix: str | None) -> None:
        """Adds the mentioned attributes, and outside torch's classes all with this prefix."""
        owner = space.owner
        if self._reads_everything and not isinstance(owner, types.ModuleType):
            prefix = ""
        names = space.keys.keys() & self.names
        if prefix is not None and not purity.is_torchs_class(owner):
            found = {x for x in space.keys if x.startswith(prefix)}
            is_class = isinstance(owner, type)
            names |= {x for x in found if prefix or not (is_class and x.startswith("_"))}
        for name in names:
            self._add_slot(space.holder, name, name)


def _is_link(x: Any) -> bool:
    return type(x).__name__ == "_lru_list_elem"
