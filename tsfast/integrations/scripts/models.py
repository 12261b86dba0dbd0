"""Finds each model at its first call, and accelerates it until the block ends.

`nn.Module` gets a default for the slot in which `accelerate` puts a dispatcher. A module that has
been found has its own value there, so the search costs nothing after its first call. A global
forward hook would stay on the hot path, and fused layers would have to run part by part for it.
"""

import contextlib
import inspect
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from torch import nn
from torch.compiler import is_compiling

from tsfast.host import private
from tsfast.host.private import CALL_SLOT, own_call
from tsfast.integrations.scripts.summary import Summary
from tsfast.rewrite.acceleration import AccelerationState
from tsfast.rewrite.capture.refusal import suppressing_faults
from tsfast.rewrite.dispatch import ACCELERATION, Dispatcher, install
from tsfast.rewrite.graph_cache import Shared
from tsfast.rewrite.options import Options


def _owner_of(module: nn.Module) -> nn.Module:
    """The outermost module that holds this one and has a method running, such as `loss`."""
    owner, frame = module, inspect.currentframe()
    while frame := frame and frame.f_back:
        # Reading `f_locals` makes a frame keep its variables alive, so other frames are not asked.
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        caller = frame.f_locals.get("self") if is_method else None
        if issubclass(type(caller), nn.Module) and any(x is owner for x in caller.modules()):  # type: ignore[union-attr]
            owner = caller  # type: ignore[assignment]
    return owner


class _Finder(contextlib.ExitStack):
    """Accelerates the models that it meets. Closing it undoes that."""

    def __init__(self, summary: Summary, options: Callable[[], Options]) -> None:
        super().__init__()
        self._summary, self._options = summary, options
        self._lock, self._has_met_neuralforecast = threading.RLock(), False
        # By id, since a module may define its own equality. A finished model must be freed.
        self._seen = weakref.WeakValueDictionary[int, nn.Module]()
        self._accelerations: list[AccelerationState] = []
        self._ours = weakref.WeakSet[Shared]()  # also of a freed model whose parts live on
        self.callback(self._undo)

    def meet(self, module: nn.Module) -> None:
        with self._lock:
            if CALL_SLOT not in vars(module):
                owner = _owner_of(module)
                self._accelerate(owner)
                for part in owner.modules():
                    vars(part).setdefault(CALL_SLOT, None)
                    self._seen[id(part)] = part

    def _accelerate(self, model: nn.Module) -> None:
        self._accelerations = alive = [x for x in self._accelerations if x.model() is not None]
        if known := next((x for x in alive if x.model() is model), vars(model).get(ACCELERATION)):
            install(model, "", known.shared)  # it has a new submodule
        elif next(model.parameters(), None) is not None:
            acceleration = AccelerationState.of(model, self._options())
            self._accelerations.append(acceleration)
            self._ours.add(shared := acceleration.shared)
            shared.expected_modes.add((True, True))
            self._summary.models.setdefault(type(model).__name__, []).append(shared.report)
            if any(x.__module__.startswith("neuralforecast.") for x in type(model).__mro__):
                self._adapt_neuralforecast()

    def _adapt_neuralforecast(self) -> None:
        if not self._has_met_neuralforecast:
            self._has_met_neuralforecast = True
            with suppressing_faults():
                from tsfast.integrations import neuralforecast_windows

                self.enter_context(neuralforecast_windows.installed(self._summary.note))

    def _undo(self) -> None:
        """A model that the user passed to `accelerate` stays accelerated.

        So does one with a checkpoint whose second pass is still to come, and must repeat the first.
        """
        ending = {x for x in self._ours if not x.recomputations.are_pending()}
        for part in [part for seen in list(self._seen.values()) for part in seen.modules()]:
            slot = vars(part).get(CALL_SLOT)
            if slot is None or (isinstance(slot, Dispatcher) and slot.shared in ending):
                vars(part).pop(CALL_SLOT, None)


def _reduce_without_slot(module: nn.Module, protocol: int) -> Any:
    reduced = object.__reduce_ex__(module, protocol)
    if not isinstance(reduced, tuple) or len(reduced) < 3:
        return reduced
    return (*reduced[:2], private.without_call_slot(reduced[2]), *reduced[3:])


@contextlib.contextmanager
def accelerating_models(summary: Summary, options: Callable[[], Options]) -> Iterator[None]:
    def first_call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        # A call in backward must repeat a forward pass that had no dispatcher.
        if is_compiling() or private.is_intercepted() or private.backward_pass_number() >= 0:
            return own_call(module)(*args, **kwargs)
        finder.meet(module)
        return (vars(module).get(CALL_SLOT) or own_call(module))(*args, **kwargs)

    patches: dict[str, Any] = {CALL_SLOT: first_call, "__reduce_ex__": _reduce_without_slot}
    with _Finder(summary, options) as finder, mock.patch.multiple(nn.Module, **patches):
        yield
