"""Elementwise operators, each as a term of its arguments."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tsfast.runtime.formula import Term, as_term, is_nan, is_true, power, where
from tsfast.serving.builder import FUNCTIONS, Builder, require

_COMPARING = "lt", "le", "gt", "ge", "eq", "ne"
_BITWISE = "bitwise_not", "bitwise_and", "bitwise_or", "bitwise_xor"  # on bools alone


def _scaled(x: Any, factor: float) -> Any:
    return x if factor == 1 else as_term(x) * factor


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Term:
    require(rounding_mode != "trunc")
    return Term("floor_divide" if rounding_mode else "div", a, b)


def _clamp(x: Term, low: Any = None, high: Any = None) -> Term:
    x = x if low is None else Term("maximum", x, low)
    return x if high is None else Term("minimum", x, high)


def _nan_to_num(x: Term, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Term:
    if not x.value.is_floating_point():
        return x
    largest, y = torch.finfo(x.value.dtype).max, where(is_nan(x), nan or 0, x)
    y = where(Term("equal", x, math.inf), largest if posinf is None else posinf, y)
    return where(Term("equal", x, -math.inf), -largest if neginf is None else neginf, y)


def _softplus(x: Term, beta: float = 1, threshold: float = 20) -> Term:
    """log(1 + e) is corrected for the rounding of 1 + e, as in log1p."""
    z = _scaled(x, beta)
    small = Term("exp", Term("abs", z) * -1)
    rounded = small + 1
    rest = Term("log", rounded) + (small - (rounded - 1)) / rounded
    return where(Term("less", threshold, z), x, _scaled(Term("relu", z) + rest, 1 / beta))


def _leaky_relu(x: Term, negative_slope: float = 0.01) -> Term:
    if negative_slope == 0.01:
        return Term("leaky_relu", x)
    return where(Term("less", 0, x), x, x * negative_slope)


def _elu(x: Term, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Term:
    if (alpha, scale, input_scale) == (1, 1, 1):
        return Term("elu", x)
    require(input_scale > 0)
    return where(Term("less", 0, x), x, Term("elu", x * input_scale) * alpha) * scale


_OPERATIONS = {  # operators that are one operation of a formula
    **{name: name for name in FUNCTIONS - {"round"}},
    **{name: name for name in ("relu", "silu", "tanh", "sigmoid", "mul", "atan2", "fmod")},
    **{name: name for name in ("maximum", "minimum", "floor_divide", "remainder")},
    **{"lt": "less", "le": "less_equal", "eq": "equal", "ne": "not_equal"},
}
_TERMS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(Term, operation) for name, operation in _OPERATIONS.items()},
    "add": lambda a, b, alpha=1: Term("add", a, _scaled(b, alpha)),
    "sub": lambda a, b, alpha=1: Term("sub", a, _scaled(b, alpha)),
    "rsub": lambda a, b, alpha=1: Term("sub", b, _scaled(a, alpha)),
    "addcmul": lambda a, b, c, value=1: a + _scaled(b, value) * c,
    "div": _divide,
    "pow": power,
    "neg": lambda x: x * -1,
    "reciprocal": lambda x: power(x, -1),
    "rsqrt": lambda x: power(x, -0.5),
    "round": lambda x, decimals=0: require(not decimals) or Term("round", x),  # type: ignore[func-returns-value]
    "ceil": lambda x: Term("floor", x * -1) * -1,
    "sign": lambda x: Term("less", 0, x) - Term("less", x, 0),
    "gt": lambda a, b: Term("less", b, a),
    "ge": lambda a, b: Term("less_equal", b, a),
    "isnan": is_nan,
    "isinf": lambda x: Term("equal", Term("abs", x), math.inf),
    "logical_not": lambda x: Term("equal", x, 0),
    "logical_and": lambda a, b: is_true(a) * is_true(b),
    "logical_or": lambda a, b: Term("maximum", is_true(a), is_true(b)),
    "logical_xor": lambda a, b: Term("not_equal", is_true(a), is_true(b)),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "nan_to_num": _nan_to_num,
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "gelu": lambda x, approximate="none": Term("gelu_tanh" if approximate == "tanh" else "gelu", x),
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "softplus": _softplus,
    "mish": lambda x: x * Term("tanh", _softplus(x)),
    **dict.fromkeys(("clone", "_to_copy", "scalar_tensor"), lambda x, **_: x),
    "copy": lambda _, x, *__: x,
    # A new tensor gets here if its size is symbolic. Others are constants.
    **dict.fromkeys(("zero", "zeros", "new_zeros", "zeros_like"), lambda *_, **__: 0),
    **dict.fromkeys(("empty", "new_empty", "empty_like"), lambda *_, **__: 0),
    **dict.fromkeys(("ones", "new_ones", "ones_like"), lambda *_, **__: 1),
    **dict.fromkeys(("fill", "full", "new_full", "full_like"), lambda *args, **_: args[-1]),
}


def _rule(name: str, to: Builder, y: Tensor, *args: Any, **options: Any) -> None:
    require(y.dtype == torch.bool or not name.startswith("bitwise"))
    given = [*map(to.number, args)]
    operands = [as_term(x) if isinstance(x, Tensor) else x for x in given]
    term = _TERMS[name.replace("bitwise", "logical")](*operands, **options)
    to.assign(y, term, torch.result_type(*given) if name in _COMPARING else None)


def _abs(to: Builder, y: Tensor, x: Tensor) -> None:
    """The squares of a complex64's parts are taken in float64, where they cannot overflow."""
    if x.dtype == torch.complex64:
        parts = to.copy(torch.view_as_real(x.conj() if x.is_conj() else x), torch.float64)
        real, imaginary = map(as_term, parts.unbind(-1))
        to.assign(y, Term("sqrt", real * real + imaginary * imaginary))
    else:
        to.assign(y, Term("abs", x))


def _index_put(to: Builder, y: Tensor, x: Tensor, indices: Any, value: Tensor, *adds: bool) -> None:
    """`x[mask] = number`."""
    mask = indices[0]
    require(len(indices) == 1 and mask.dtype == torch.bool and value.numel() == 1 and not any(adds))
    to.assign(y, where(mask[(..., *[None] * (x.dim() - mask.dim()))], value.reshape(()), x))


RULES: dict[str, Callable[..., None]] = {
    **{name: functools.partial(_rule, name) for name in (*_TERMS, *_BITWISE)},
    "abs": _abs,
    "index_put": _index_put,
}
