"""Keeps the two passes of an activation checkpoint on one path.

A graph and Python give equal results, but save other tensors for backward. A checkpoint that works
by saved-tensor hooks needs the same ones in both passes. So from a call under such hooks until its
backward pass, all calls of that signature under hooks take the path that it took.
"""

import traceback
import weakref
from collections.abc import Hashable
from typing import Any

from torch.autograd.function import Function, FunctionCtx

from tsfast.host import private
from tsfast.host.interception import saved_tensor_hooks
from tsfast.rewrite.captured import Captured

_APPLY = vars(Function)["apply"].__func__.__code__

Path = list[Captured] | None  # the graphs that are tried, or None where the call was traced


def recomputing_hook() -> Any:
    """The innermost pack hook, if it may be a checkpoint's. It lives until the backward pass."""
    hooks = saved_tensor_hooks()
    is_offloading = hooks and getattr(hooks[0], "__qualname__", "").startswith("save_on_cpu.")
    return hooks[0] if hooks and not is_offloading else None


class Recomputations:
    """The second passes that may still come, for the modules of one model."""

    def __init__(self) -> None:
        self._paths = weakref.WeakKeyDictionary[Any, dict[Hashable, Path]]()  # by pack hook
        self._reentrant = weakref.WeakSet[Any]()  # the autograd nodes of such checkpoints

    def paths_of(self, key: Hashable) -> list[Path]:
        """The path of an earlier call, once for each checkpoint that still needs it."""
        return [paths[key] for paths in list(self._paths.values()) if key in paths]

    def add(self, key: Hashable, path: Path, hook: Any) -> None:
        """Only under a hook that is a closure, since a global one would pin the path for ever."""
        if "<locals>" in getattr(hook, "__qualname__", ""):
            self._paths.setdefault(hook, {})[key] = path

    def note_call(self) -> None:
        """Finds the reentrant checkpoints around a call, and forgets each in its second pass."""
        for frame, _ in traceback.walk_stack(None) if private.in_autograd_function() else ():
            if frame.f_code.co_name == "forward" and frame.f_back and frame.f_back.f_code is _APPLY:
                given = frame.f_locals.values()
                self._reentrant.update(x for x in given if isinstance(x, FunctionCtx))
        if self._reentrant and private.running_node() in self._reentrant:
            self._reentrant.discard(private.running_node())

    def are_pending(self) -> bool:
        return bool(self._reentrant or self._paths)
