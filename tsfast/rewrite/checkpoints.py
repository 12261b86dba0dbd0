"""Keeps the two passes of an activation checkpoint on one path.

A graph and Python give equal results, but save other tensors for backward. A checkpoint that works
by saved-tensor hooks needs the same ones in both passes. So from a call under such hooks until its
backward pass, all calls of that signature under hooks take the path that it took.
"""

import traceback
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

from torch.autograd.function import Function, FunctionCtx

from tsfast.host import private
from tsfast.host.interception import saved_tensor_hooks
from tsfast.rewrite.captured import Captured

_APPLY = vars(Function)["apply"].__func__.__code__


def recomputing_hook() -> Any:
    """The innermost pack hook, if what it packs may be computed again. It lives as long as that."""
    hooks = saved_tensor_hooks()
    is_offloading = hooks and getattr(hooks[0], "__qualname__", "").startswith("save_on_cpu.")
    return hooks[0] if hooks and not is_offloading else None


class Pin:
    """Args:
    graphs: those that are tried. None for a traced call, in which no submodule runs a graph.
    """

    def __init__(self, graphs: list[Captured] | None) -> None:
        self.graphs, self._holders = graphs, list[weakref.ref[Any]]()

    def hold(self, hook: Any) -> None:
        """A function that the program keeps, and so uses as a hook at each step, holds no pin."""
        if "<locals>" in getattr(hook, "__qualname__", ""):
            self._holders = [
                *(x for x in self._holders if x() not in (None, hook)),
                weakref.ref(hook),
            ]

    def is_held(self) -> bool:
        return any(holder() is not None for holder in self._holders)


class Recomputations:
    """Those that may still come, for the modules of one model."""

    def __init__(self) -> None:
        self._pins: dict[Hashable, Pin] = {}
        # The autograd nodes of reentrant checkpoints, and whether each awaits its second pass.
        self._nodes = weakref.WeakKeyDictionary[Any, bool]()

    def pin_of(self, key: Hashable) -> Pin | None:
        pin = self._pins.get(key)
        return pin if pin and pin.is_held() else None

    def add(self, key: Hashable, graphs: list[Captured] | None, hook: Any) -> None:
        self.drop_finished()
        self._pins[key] = Pin(graphs)
        self._pins[key].hold(hook)

    def drop_finished(self) -> None:
        self._pins = {key: pin for key, pin in self._pins.items() if pin.is_held()}

    def note_call(self) -> None:
        if private.in_autograd_function():
            self._nodes.update(dict.fromkeys(_running_functions(), True))
        if self._nodes and self.is_second_pass():
            self._nodes[private.running_node()] = False

    def is_second_pass(self) -> bool:
        """Of a reentrant checkpoint whose first pass was noted."""
        return private.running_node() in self._nodes

    def are_pending(self) -> bool:
        return any(self._nodes.values()) or any(pin.is_held() for pin in self._pins.values())


def _running_functions() -> Iterator[Any]:
    """The `ctx` of each custom autograd function whose forward is running."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "forward" and frame.f_back and frame.f_back.f_code is _APPLY:
            yield from (x for x in frame.f_locals.values() if isinstance(x, FunctionCtx))
