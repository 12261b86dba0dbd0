"""The precision rule of every op: compute in float32 or wider, and return the input's dtype."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from tsfast.host.private import any_autocast

P = ParamSpec("P")
R = TypeVar("R")

HALVES = (torch.float16, torch.bfloat16)


def widen(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.dtype in HALVES else value
    if isinstance(value, list | tuple):
        return [widen(item) for item in value]
    return value


def _narrow(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, tuple):
        return tuple(_narrow(item, dtype) for item in value)
    # A loss stays in float32, as under torch's own autocast.
    return value.to(dtype) if value.is_floating_point() and value.dim() > 0 else value


def autocasting(x: Tensor) -> bool:
    if x.is_cpu:  # the first test is the quicker
        return any_autocast() and torch.is_autocast_enabled("cpu")
    kind = x.device.type
    return kind != "meta" and torch.is_autocast_enabled(kind)


def in_float32(op: Callable[P, R]) -> Callable[P, R]:
    """Runs `op` outside autocast on widened inputs. Results take the first argument's dtype."""
    first_name = getattr(op, "__code__").co_varnames[0]  # noqa: B009

    @functools.wraps(op)
    def widened(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs.get(first_name)
        if not isinstance(first, Tensor) or not (first.dtype in HALVES or autocasting(first)):
            return op(*args, **kwargs)
        with torch.autocast(first.device.type, enabled=False):
            result = op(*widen(args), **{name: widen(value) for name, value in kwargs.items()})
        return _narrow(result, first.dtype) if first.dtype in HALVES else result

    return widened
