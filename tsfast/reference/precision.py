"""Which dtype an op returns, and where a reference computes in float32."""

import functools
from collections.abc import Callable, Sequence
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


def is_half(x: Tensor) -> bool:
    """Whether a call on x asks for half precision, by its dtype or by autocast."""
    return x.dtype in HALVES or autocasting(x)


def matmul_dtype(x: Tensor) -> torch.dtype:
    """What torch's matmuls and convolutions return for x."""
    if x.dtype is not torch.float64 and autocasting(x):
        return torch.get_autocast_dtype(x.device.type)
    return x.dtype


def promoted(first: Tensor, *others: Tensor | None) -> torch.dtype:
    """What torch's arithmetic returns for these tensors."""
    dtypes = [x.dtype for x in others if x is not None and x.dtype is not first.dtype]
    return functools.reduce(torch.promote_types, dtypes, first.dtype)


def in_float32(op: Callable[P, R], unless: Callable[..., bool] | None = None) -> Callable[P, R]:
    """Runs `op` outside autocast on widened inputs. Results take the first argument's dtype.

    A call runs as it is given if `unless(first argument, all arguments)` holds.
    """
    first_name = getattr(op, "__code__").co_varnames[0]  # noqa: B009

    @functools.wraps(op)
    def widened(*args: Any, **kwargs: Any) -> Any:
        first = args[0] if args else kwargs.get(first_name)
        if not isinstance(first, Tensor) or not is_half(first):
            return op(*args, **kwargs)
        if unless is not None and unless(first, (*args, *kwargs.values())):
            return op(*args, **kwargs)
        with torch.autocast(first.device.type, enabled=False):
            result = op(*widen(args), **{name: widen(value) for name, value in kwargs.items()})
        return _narrow(result, first.dtype) if first.dtype in HALVES else result

    return widened


def _torch_accepts(first: Tensor, arguments: Sequence[Any]) -> bool:
    real = [x for x in arguments if isinstance(x, Tensor) and x.is_floating_point()]
    return autocasting(first) or all(x.dtype == first.dtype for x in real)


def in_callers_dtype(op: Callable[P, R]) -> Callable[P, R]:
    """For a reference whose operators accumulate in float32 by themselves, such as a matmul.

    It is widened only if its arguments differ in dtype outside autocast.
    """
    return in_float32(op, unless=_torch_accepts)
