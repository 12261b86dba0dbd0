"""Widens half precision for the kernels, which compute in float32, and not for torch."""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from tsfast.backends import select
from tsfast.reference.precision import in_float32, torch_accepts_dtypes

P = ParamSpec("P")
R = TypeVar("R")


def _goes_to_torch(first: Tensor, arguments: Sequence[Any]) -> bool:
    return select(first) == "reference" and torch_accepts_dtypes(first, arguments)


def in_float32_for_kernels(op: Callable[P, R]) -> Callable[P, R]:
    """`in_float32` for an op whose reference is `in_callers_dtype`.

    On a GPU such an op hands a half-precision call to torch as it is, with no widened copy.
    """
    return in_float32(op, unless=_goes_to_torch)
