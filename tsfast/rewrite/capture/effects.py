"""Finds the objects that a line's operands stand for, before the line runs and without its code."""

import inspect
import sys
import types
from collections.abc import Iterable
from types import FrameType
from typing import Any

from torch import Tensor, nn

from tsfast.rewrite.capture import purity
from tsfast.rewrite.capture.lines import CHANGE_AN_ARGUMENT, ITEM, Line
from tsfast.rewrite.capture.state import State

_BUILT_IN_METHODS = types.MethodDescriptorType, types.WrapperDescriptorType


def objects_at(path: Any, frame: FrameType) -> list[Any] | None:
    """All that an operand may be; None if it is no path, or only running code could tell."""
    scopes = (frame.f_locals, frame.f_globals, frame.f_builtins) if type(path) is tuple else ()
    found = [scope[path[0]] for scope in scopes if path[0] in scope][:1]
    if not found:
        return None
    try:
        for step in path[1:]:
            found = [part for x in found for part in _parts(x, step)]
    except LookupError:
        return None
    return found


def _parts(x: Any, step: str) -> Iterable[Any]:
    kind = type(x)
    if issubclass(kind, Tensor) or purity.is_array(x):
        return [x]  # or a view of it
    if step == "__dict__":
        return [vars(x)]
    if step == ITEM:
        items = x._modules if issubclass(kind, nn.Module) else x
        if not issubclass(type(items), dict | list | tuple):
            raise LookupError
        return dict.values(items) if issubclass(type(items), dict) else items
    if issubclass(kind, nn.Module):
        for holder in (x._parameters, x._buffers, x._modules):
            if step in holder:
                return [holder[step]]
    value = inspect.getattr_static(x, step, property())
    if inspect.ismemberdescriptor(value):
        return [getattr(x, step, None)]
    if hasattr(type(value), "__get__") and not inspect.isfunction(value):
        raise LookupError
    return [value]


def _shares_memory(x: Any, state: State) -> bool:
    arrays = filter(purity.is_array, state.objects() if purity.is_array(x) else ())
    return any(sys.modules["numpy"].may_share_memory(x, known) for known in arrays)


def changes_known_object(line: Line, frame: FrameType, state: State) -> bool:
    """Whether the line may change an object that was there before the pass.

    A method that is written in Python changes nothing itself, as its own lines are watched.
    """
    sets_a_cell = line.assigned.intersection(frame.f_code.co_freevars, state.closure_names)
    if sets_a_cell or state.may_change_unseen:
        return True
    calls = [x for x in line.uses if x.function in CHANGE_AN_ARGUMENT]
    by_calls = [(x.arguments[0], CHANGE_AN_ARGUMENT[x.function]) for x in calls]
    for path, method in [*line.writes, *by_calls]:
        targets = [] if type(path) is str else objects_at(path, frame)  # `x.__setattr__("a", 1)`
        for x in state.objects() if targets is None else targets:
            is_built_in = isinstance(inspect.getattr_static(type(x), method, 0), _BUILT_IN_METHODS)
            if isinstance(x, Tensor) and method != "__setattr__":
                continue  # the tracer sees that call
            if isinstance(x, type) and purity.is_written_in_c(x):
                continue  # as in `object.__setattr__(y, ...)`, where y is a target of its own
            if is_built_in and (state.knows(x) or _shares_memory(x, state)):
                return True
    return False
