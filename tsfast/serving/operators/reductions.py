"""Sums, extremes, sorting, norms and the softmax."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.runtime.formula import Term, as_term, is_true
from tsfast.serving.builder import SCALAR_DTYPES, Builder, as_rows, new, require
from tsfast.serving.hidden import memory_order
from tsfast.serving.operators.primitives import call_primitive
from tsfast.serving.views import varies

Axes = int | Sequence[int] | None


def _listed(axes: Axes, x: Tensor) -> list[int]:
    require(x.dim())
    given = [axes] if isinstance(axes, int) else axes or range(x.dim())
    return [axis % x.dim() for axis in given]


def _count(x: Tensor, axes: Axes) -> int:
    return math.prod(x.shape[axis] for axis in _listed(axes, x))


def _like(to: Builder, x: Tensor, term: Term) -> Tensor:
    """The term's values, laid out like x. They are float32, unless x is float64."""
    order, dtype = memory_order(x), torch.promote_types(x.dtype, torch.float32)
    y = new(*[x.shape[axis] for axis in order], dtype=dtype)
    return to.assign(y.permute([*map(order.index, range(x.dim()))]), term)


def _kept(y: Tensor, x: Tensor, axes: Axes) -> Tensor:
    """y with the reduced axes of x."""
    for axis in sorted(_listed(axes, x)) if y.dim() < x.dim() else ():
        y = y.unsqueeze(axis)
    return y


def _sum(to: Builder, y: Tensor, x: Tensor, axes: Axes = None, *_: Any, dtype: Any = None) -> None:
    require(y.dtype != torch.bool)
    if x.dtype == torch.bool and _count(x, axes) < 1 << 24:  # which float32 counts exactly
        values = _like(to, x, as_term(x))
    else:
        values = x if x.dtype == y.dtype else to.copy(x, y.dtype)
    to.assign(_kept(y, x, axes), to.reduce("sum", values, _listed(axes, x)))


def _mean_of(to: Builder, x: Tensor, axes: Axes) -> Tensor:
    return to.reduce("sum", x, _listed(axes, x), _count(x, axes))


def _mean(to: Builder, y: Tensor, x: Tensor, axes: Axes = None, *_: Any, dtype: Any = None) -> None:
    require(x.dtype == y.dtype)
    to.assign(_kept(y, x, axes), _mean_of(to, x, axes))


def _moments(to: Builder, x: Tensor, axes: Axes, correction: float = 0) -> tuple[Tensor, Tensor]:
    """The mean and the variance."""
    require(_count(x, axes) > correction)
    mean = _mean_of(to, x, axes)
    centred = as_term(x) - mean
    squares = _like(to, x, centred * centred)
    return mean, to.reduce("sum", squares, _listed(axes, x), _count(x, axes) - correction)


def _spread(
    function: str, to: Builder, y: Tensor, x: Tensor, axes: Axes = None,
    correction: float | None = None, keepdim: bool = False,
) -> None:  # fmt: skip
    variance = _moments(to, x, axes, 1 if correction is None else correction)[1]
    to.assign(_kept(y, x, axes), Term(function, variance))


def _extreme(kind: str, to: Builder, y: Tensor, x: Tensor, axes: Axes = None, *_: Any) -> None:
    to.assign(_kept(y, x, axes), to.reduce(kind, x, _listed(axes, x)))


def _of_flags(kind: str, to: Builder, y: Tensor, x: Tensor, axes: Axes = None, *_: Any) -> None:
    require(axes != [])  # for `any` and `all` alone, that reduces nothing
    x = x if x.dim() else x[None]
    _extreme(kind, to, y, _like(to, x, is_true(x)), axes)


def _running(
    operation: str, to: Builder, y: Tensor, x: Tensor, axis: int, dtype: Any = None
) -> None:
    require(x.dim() and (y.is_floating_point() or not x.is_floating_point()))
    to.scan(operation, y.movedim(axis, -1), x.movedim(axis, -1))


def sort(to: Builder, name: str, results: list[Tensor], given: dict[str, Any]) -> None:
    """For the operators in `SORTING`. Their results are any values, and then the places.

    Equal values keep their order, which `topk` leaves open.
    """
    x, axis = given["self"], given["dim"]
    require(axis is not None and x.dim() and x.dtype in SCALAR_DTYPES)
    *values, places = (_kept(y, x, axis).movedim(axis, -1) for y in results)
    descending = given.get("descending", given.get("largest", "max" in name))
    to_rows, rows = as_rows(places, x.movedim(axis, -1))
    to.kernel("serve_sort", rows, descending, name not in ("sort", "topk"), to_rows)
    for y in values:
        to.gather(y, x.movedim(axis, -1).unsqueeze(-2), places)


def _softmax(to: Builder, y: Tensor, x: Tensor, axis: int, *_: Any) -> None:
    require(x.dim() and y.is_contiguous() and x.dtype == y.dtype == torch.float32)
    shape = math.prod(x.shape[:axis]), x.shape[axis], -1
    to.kernel("serve_softmax", to.dense(x).view(shape), y.view(shape))


def _batch_norm(to: Builder, y: Tensor, x: Tensor, *rest: Any) -> None:
    weight, bias, mean, variance, training, _, eps = rest
    across = -1, *[1] * (x.dim() - 2)
    if training:  # as in an instance norm
        require(mean is None)
        return _standardise(to, y, x, [0, *range(2, x.dim())], eps, weight, bias, across)
    require(not any(isinstance(t, Tensor) and varies(t) for t in rest))
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    shift = (0 if bias is None else bias) - mean * scale
    to.assign(y, as_term(x) * scale.view(across) + shift.view(across))
    return None


def _standardise(
    to: Builder, y: Tensor, x: Tensor, axes: Axes, eps: float, weight: Any, bias: Any, across: Any
) -> None:
    """`across` is the shape in which the weight and the bias broadcast."""
    mean, variance = _moments(to, x, axes)
    term = (as_term(x) - mean) / _like(to, variance, Term("sqrt", as_term(variance) + eps))
    term = term if weight is None else term * weight.view(across)
    to.assign(y, term if bias is None else term + bias.view(across))


def _layer_norm(
    to: Builder, y: Tensor, x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float
) -> None:
    require(y.is_contiguous())
    width = math.prod(shape)
    weight = torch.ones(width, device="cpu") if weight is None else to.dense(weight).view(width)
    bias = torch.zeros(width, device="cpu") if bias is None else to.dense(bias).view(width)
    arguments = to.dense(x).view(-1, width), None, weight, bias, None, 0.0, eps, y.dtype
    call_primitive(to, "residual_norm", arguments, [y.view(-1, width)])


def _group_norm(to: Builder, y: Tensor, x: Tensor, weight: Any, bias: Any, *sizes: Any) -> None:
    batch, _, places, groups, eps = sizes
    require(y.is_contiguous())
    x, y = (t.view(batch, groups, -1, places) for t in (to.dense(x), y))
    _standardise(to, y, x, (2, 3), eps, weight, bias, (groups, -1, 1))


SORTING = "sort", "topk", "max", "min", "argmax", "argmin"
ON_ANY_SCALARS: dict[str, Callable[..., None]] = {
    "sum": _sum,
    "mean": _mean,
    "var": functools.partial(_spread, "identity"),
    "std": functools.partial(_spread, "sqrt"),
    **dict.fromkeys(("max", "amax"), functools.partial(_extreme, "maximum")),
    **dict.fromkeys(("min", "amin"), functools.partial(_extreme, "minimum")),
    "any": functools.partial(_of_flags, "maximum"),
    "all": functools.partial(_of_flags, "minimum"),
    "cumsum": functools.partial(_running, "add"),
    "cumprod": functools.partial(_running, "mul"),
    "cummax": functools.partial(_running, "maximum"),
    "cummin": functools.partial(_running, "minimum"),
}
RULES = ON_ANY_SCALARS | {
    "_softmax": _softmax,
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
