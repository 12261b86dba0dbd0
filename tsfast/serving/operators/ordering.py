"""Operators that find the places of the largest or the smallest values.

A rule takes all the operator's results. Equal values keep their order, which `topk` leaves open.
"""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from tsfast.serving.builder import Builder, require


def _first(
    to: Builder, values: Tensor | None, places: Tensor, x: Tensor, axis: int, descending: bool,
    nan_first: bool = False,
) -> None:  # fmt: skip
    x, places = x.movedim(axis, -1), places.movedim(axis, -1)
    to.along_rows("serve_sort", places, x, descending, nan_first)
    if values is not None:
        to.gather(values.movedim(axis, -1), x.unsqueeze(-2), places)


def _topk(
    to: Builder, values: Tensor, places: Tensor, x: Tensor, _: int, axis: int = -1,
    largest: bool = True, *__: Any,
) -> None:  # fmt: skip
    _first(to, values, places, x, axis, largest)


def _sort(
    to: Builder, values: Tensor, places: Tensor, x: Tensor, dim: int = -1, descending: bool = False,
    stable: Any = None,
) -> None:  # fmt: skip
    _first(to, values, places, x, dim, descending)


def _extreme(
    largest: bool, to: Builder, values: Any, places: Tensor, x: Tensor, axis: Any = None,
    keepdim: bool = False,
) -> None:  # fmt: skip
    require(axis is not None)
    values, places = (y if keepdim or y is None else y.unsqueeze(axis) for y in (values, places))
    _first(to, values, places, x, axis, largest, nan_first=True)


RULES: dict[str, Callable[..., None]] = {
    "topk": _topk,
    "sort": _sort,
    "max": functools.partial(_extreme, True),
    "min": functools.partial(_extreme, False),
    "argmax": lambda to, *rest: _extreme(True, to, None, *rest),
    "argmin": lambda to, *rest: _extreme(False, to, None, *rest),
}
