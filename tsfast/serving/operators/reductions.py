"""Sums, extremes, sorting, norms and the softmax."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.runtime.formula import Term, as_term, is_true
from tsfast.runtime.trees import leaves
from tsfast.serving.builder import Builder, as_rows, require
from tsfast.serving.operators.primitives import call_primitive
from tsfast.serving.views import varies

Axes = int | Sequence[int] | None
_KINDS = {"sum": "sum", "mean": "mean"}  # those of `Builder.reduce`, by operator
_KINDS |= dict.fromkeys(("max", "amax", "any"), "maximum")
_KINDS |= dict.fromkeys(("min", "amin", "all"), "minimum")


def _listed(axes: Axes, x: Tensor) -> list[int]:
    require(x.dim())
    given = [axes] if isinstance(axes, int) else axes or range(x.dim())
    return [axis % x.dim() for axis in given]


def _like(to: Builder, x: Tensor, term: Term) -> Tensor:
    """The term's values, laid out like x. They are float32, unless x is float64."""
    dtype = torch.promote_types(x.dtype, torch.float32)
    return to.assign(torch.empty_like(x, dtype=dtype, device="meta"), term)


def _kept(y: Tensor, x: Tensor, axes: Axes) -> Tensor:
    """y as `keepdim=True` would give it."""
    for axis in sorted(_listed(axes, x)) if y.dim() < x.dim() else ():
        y = y.unsqueeze(axis)
    return y


def _reduce(name: str, to: Builder, y: Tensor, x: Tensor, *options: Any, **_: Any) -> None:
    axes = options[0] if options else None
    if name in ("any", "all"):
        require(axes != [])  # for these alone, that reduces nothing
        x = _like(to, x if x.dim() else x[None], is_true(x))
    axes, kind = _listed(axes, x), _KINDS[name]
    require(kind != "sum" or y.dtype != torch.bool)
    if kind == "sum" and x.dtype == torch.bool and math.prod(map(x.size, axes)) < 1 << 24:
        x = _like(to, x, as_term(x))  # float32 counts so many exactly
    elif kind in ("sum", "mean") and x.dtype != y.dtype:
        x = to.copy(x, y.dtype)
    to.assign(_kept(y, x, axes), to.reduce(kind, x, axes))


def _moments(to: Builder, x: Tensor, axes: list[int], correction: float = 0) -> tuple[Term, Tensor]:
    """x less its mean, and its variance."""
    centred = as_term(x) - to.reduce("mean", x, axes)
    return centred, to.reduce("mean", _like(to, x, centred * centred), axes, correction)


def _spread(root: str, to: Builder, y: Tensor, x: Tensor, axes: Axes = None, **named: Any) -> None:
    correction = 1 if named.get("correction") is None else named["correction"]
    to.assign(_kept(y, x, axes), Term(root, _moments(to, x, _listed(axes, x), correction)[1]))


def _running(operation: str, to: Builder, y: Tensor, x: Tensor, axis: int, **_: Any) -> None:
    require(x.dim() and (y.is_floating_point() or not x.is_floating_point()))
    to.scan(operation, y.movedim(axis, -1), x.movedim(axis, -1))


def sort(to: Builder, name: str, results: list[Tensor], given: dict[str, Any]) -> None:
    """For the operators in `SORTING`. They return the values, if any, and the indices.

    Equal values keep their order, which `topk` leaves open.
    """
    x, axis = given["self"], given["dim"]
    require(axis is not None and x.dim())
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


def _normalised(to: Builder, x: Tensor, axes: list[int], eps: float) -> Term:
    require(x.dtype == torch.float32)
    centred, variance = _moments(to, x, axes)
    return centred / _like(to, variance, Term("sqrt", as_term(variance) + eps))


def _affine(term: Term, weight: Tensor | None, bias: Tensor | None, shape: Any) -> Term:
    term = term if weight is None else term * weight.view(shape)
    return term if bias is None else term + bias.view(shape)


def _batch_norm(to: Builder, y: Tensor, x: Tensor, *rest: Any) -> None:
    weight, bias, mean, variance, training, _, eps = rest
    if training:  # as in an instance norm
        require(mean is None)
        term = _normalised(to, x, [0, *range(2, x.dim())], eps)
    else:
        require(x.dtype == torch.float32 and not any(map(varies, leaves(rest))))
        weight = (variance + eps).rsqrt() * (1 if weight is None else weight)
        term, bias = as_term(x), (0 if bias is None else bias) - mean * weight
    to.assign(y, _affine(term, weight, bias, (-1, *[1] * (x.dim() - 2))))


def _layer_norm(
    to: Builder, y: Tensor, x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float
) -> None:
    require(y.is_contiguous() and y.dtype == torch.float32)
    width = math.prod(shape)
    weight = torch.ones(width, device="cpu") if weight is None else to.dense(weight).view(width)
    bias = torch.zeros(width, device="cpu") if bias is None else to.dense(bias).view(width)
    arguments = to.dense(x).view(-1, width), None, weight, bias, None, 0.0, eps, y.dtype
    call_primitive(to, "residual_norm", arguments, [y.view(-1, width)])


def _group_norm(to: Builder, y: Tensor, x: Tensor, weight: Any, bias: Any, *sizes: Any) -> None:
    batch, _, places, groups, eps = sizes
    require(y.is_contiguous())
    x, y = (t.view(batch, groups, -1, places) for t in (to.dense(x), y))
    to.assign(y, _affine(_normalised(to, x, [2, 3], eps), weight, bias, (groups, -1, 1)))


SORTING = "sort", "topk", "max", "min", "argmax", "argmin"
RULES: dict[str, Callable[..., None]] = {
    **{name: functools.partial(_reduce, name) for name in _KINDS},
    "var": functools.partial(_spread, "identity"),
    "std": functools.partial(_spread, "sqrt"),
    "cumsum": functools.partial(_running, "add"),
    "cumprod": functools.partial(_running, "mul"),
    "cummax": functools.partial(_running, "maximum"),
    "cummin": functools.partial(_running, "minimum"),
    "_softmax": _softmax,
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
}
