"""Lets a captured graph hold one of our functions as a single call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch.compiler import is_compiling
from torch.overrides import handle_torch_function

from tsfast.host.private import call_tracer

P = ParamSpec("P")
R = TypeVar("R")


def is_captured() -> bool:
    return not is_compiling() and call_tracer() is not None


def as_one_call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """While `is_captured`: hands the call to the tracer, which then makes it."""
    return handle_torch_function(function, (), *args, **kwargs)


def opaque(function: Callable[P, R]) -> Callable[P, R]:
    """For a function that depends on its arguments alone. It takes its decisions when it runs."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return as_one_call(call, *args, **kwargs) if is_captured() else function(*args, **kwargs)

    return call
