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
from tsfast.rewrite.capture.refusal import is_strict
from tsfast.rewrite.dispatch import ACCELERATION, Dispatcher, install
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


class _Finder:
    def __init__(
        self, summary: Summary, stack: contextlib.ExitStack, options: Callable[[], Options]
    ) -> None:
        self._summary, self._stack, self._options = summary, stack, options
        self._has_met_neuralforecast = False
        self._lock = threading.RLock()
        # By id, since a module may define its own equality. A finished model must be freed.
        self._seen = weakref.WeakValueDictionary[int, nn.Module]()
        self._accelerations: dict[int, AccelerationState] = {}

    def meet(self, module: nn.Module) -> None:
        with self._lock:
            if CALL_SLOT not in vars(module):
                owner = _owner_of(module)
                self._accelerate(owner)
                for part in owner.modules():
                    vars(part).setdefault(CALL_SLOT, None)
                    self._seen[id(part)] = part

    def _accelerate(self, model: nn.Module) -> None:
        self._accelerations = {
            key: x for key, x in self._accelerations.items() if x.model() is not None
        }
        known = self._accelerations.get(id(model)) or vars(model).get(ACCELERATION)
        if known:  # it has a new submodule
            install(model, "", known.shared)
        elif next(model.parameters(), None) is not None:
            acceleration = AccelerationState.of(model, self._options())
            self._accelerations[id(model)] = acceleration
            acceleration.shared.expected_modes.add((True, True))
            self._summary.add_model(model, acceleration.shared.report)
            try:
                self._adapt_neuralforecast(model)
            except Exception:  # someone else's code, in a form that nothing here foresaw
                if is_strict():
                    raise

    def _adapt_neuralforecast(self, model: nn.Module) -> None:
        is_theirs = any(x.__module__.startswith("neuralforecast.") for x in type(model).__mro__)
        if is_theirs and not self._has_met_neuralforecast:
            self._has_met_neuralforecast = True
            from tsfast.integrations import neuralforecast_windows

            self._stack.enter_context(neuralforecast_windows.installed(self._summary.notes))

    def undo(self) -> None:
        """A model that the user passed to `accelerate` stays accelerated.

        So does one with a checkpoint whose second pass is still to come, and must repeat the first.
        """
        parts, ending = list(self._seen.values()), set()
        for acceleration in self._accelerations.values():
            model, shared = acceleration.model(), acceleration.shared
            ending.update([] if shared.recomputations.are_pending() else [shared])
            parts += [] if model is None else model.modules()
        for part in parts:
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
    with contextlib.ExitStack() as stack:
        finder = _Finder(summary, stack, options)

        def first_call(module: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            if is_compiling() or private.is_intercepted():
                return own_call(module)(*args, **kwargs)
            if private.backward_pass_number() >= 0:  # it must repeat a forward pass that had none
                return own_call(module)(*args, **kwargs)
            finder.meet(module)
            return (vars(module).get(CALL_SLOT) or own_call(module))(*args, **kwargs)

        stack.callback(finder.undo)
        stack.enter_context(mock.patch.object(nn.Module, CALL_SLOT, first_call))
        stack.enter_context(mock.patch.object(nn.Module, "__reduce_ex__", _reduce_without_slot))
        yield
