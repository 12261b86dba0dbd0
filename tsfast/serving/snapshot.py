"""A frozen model's own copy of the model, and what tells its plans that the copy may differ."""

import copy
import io
import pickle
import threading
import weakref
from collections.abc import Hashable
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn

from tsfast.rewrite.capture import purity
from tsfast.rewrite.capture.trace import ids_of_modules
from tsfast.runtime.cache import Budget
from tsfast.runtime.trees import leaves
from tsfast.serving.constants import Constants

_ALLOWANCE = 60e6  # nanoseconds for plans that have not paid yet, beside each module's first
_MOST_PLAIN_VALUES = 16


class Snapshot:
    """Plans run side by side. The model's own code runs under the lock, since it may keep state.

    At each request a plan checks all that anyone could change, such as globals and configurations.
    The modules and their weights are private. It checks those once in each `epoch`, or at each
    request if the caller may hold one.

    Attributes:
        written: the attributes that any plan sets, with their names.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.lock = model, threading.RLock()
        self.constants, self.budget = Constants(), Budget(_ALLOWANCE)
        self.epoch, self.is_handed_out = 0, False
        self.written: dict[Hashable, str] = {}
        self._weights = weakref.WeakSet(_storages([*model.parameters(), *model.buffers()]))
        self._plain_values: dict[int, Any] = {}

    def __enter__(self) -> "Snapshot":
        """For anything that may change the model."""
        self.lock.acquire()
        self.epoch += 1
        return self

    def __exit__(self, *_: Any) -> None:
        self.epoch += 1
        self.lock.release()

    def owns_any(self, tensors: list[Tensor]) -> bool:
        return any(storage in self._weights for storage in _storages(tensors))

    def note_result(self, result: Any) -> None:
        self.is_handed_out |= self.owns_any([result] if type(result) is Tensor else leaves(result))

    def hand_out(self, value: Any) -> None:
        """Notes that the caller holds this value. Plain data leads to no private part."""
        if self.is_handed_out or purity.is_value(value) or id(value) in self._plain_values:
            return
        private = ids_of_modules(self.model)

        class Search(pickle.Pickler):
            def persistent_id(self, x: Any) -> None:
                is_code = callable(x) and not isinstance(x, type)
                if is_code or isinstance(x, Tensor) or id(x) in private:
                    raise pickle.PicklingError

        try:
            Search(io.BytesIO()).dump(value)
        except Exception:
            self.is_handed_out = True
        if len(self._plain_values) < _MOST_PLAIN_VALUES:
            self._plain_values[id(value)] = value


def _storages(tensors: list[Tensor]) -> list[Any]:
    plain = (x for x in tensors if type(x) in (Tensor, nn.Parameter) and not x.is_sparse)
    return [x.untyped_storage() for x in plain]


def copy_of(module: nn.Module) -> Any:
    """A deep copy, also of a module that holds non-leaf tensors, or closures over itself."""
    held = [x for part in module.modules() for x in vars(part).values()]
    parts = {id(x) for x in (*module.modules(), *module.parameters(), *module.buffers())}
    closures = {id(x): _twin(x) for x in leaves(held, FunctionType) if _refers_to(x, parts)}
    memo = {id(x): x.detach().clone() for x in leaves(held) if not x.is_leaf} | closures
    copied = copy.deepcopy(module, memo)

    def counterpart(x: Any) -> Any:
        return copy.deepcopy(x, memo) if id(_owner(x)) in memo else x

    for function in closures.values():
        for cell in function.__closure__ or ():
            cell.cell_contents = counterpart(cell.cell_contents)
        function.__defaults__ = tuple(map(counterpart, function.__defaults__))
        for scope in function.__globals__, function.__kwdefaults__:
            scope.update({name: counterpart(x) for name, x in scope.items()})
    return copied


def _owner(x: Any) -> Any:
    return x.__self__ if isinstance(x, MethodType) else x


def _refers_to(function: Any, parts: set[int]) -> bool:
    reached = [cell.cell_contents for cell in function.__closure__ or ()]
    reached += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    reached += map(function.__globals__.get, function.__code__.co_names)
    return any(id(_owner(x)) in parts for x in reached)


def _twin(function: Any) -> Any:
    """A copy whose globals, defaults and closure can be changed."""
    cells = tuple(CellType(cell.cell_contents) for cell in function.__closure__ or ())
    scope, defaults = dict(function.__globals__), function.__defaults__ or ()
    twin = FunctionType(function.__code__, scope, None, defaults, cells)
    twin.__kwdefaults__ = dict(function.__kwdefaults__ or {})
    return twin
