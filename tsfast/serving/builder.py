"""`Builder` collects a plan's steps. The rules in operators/ are written with its methods."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import COMPARISONS, as_term, is_true
from tsfast.runtime.program import Step
from tsfast.serving.hidden import is_symbolic, memory_order
from tsfast.serving.steps import Formula, Matmul, PlanStep, kernel
from tsfast.serving.views import has_rows, merged_axes, varies

_INTEGERS = torch.int32, torch.int64
SCALAR_DTYPES = torch.float32, torch.float64, *_INTEGERS, torch.bool  # what the kernels convert
# What csrc/ops/formula_functions.h evaluates in float32.
FUNCTIONS = {
    *("exp", "expm1", "log", "log1p", "sqrt", "abs", "floor", "round", "erf"),
    *("sin", "cos", "tan", "acos", "atan", "sinh", "cosh", "asinh"),
}
_COMMON = {"input", "number", "identity", "add", "sub", "mul", "maximum", "minimum", "keep"}
_COMMON |= {"abs", *COMPARISONS}
_OPERATIONS = {
    torch.float32: {*_COMMON, *FUNCTIONS, *ACTIVATIONS, "div", "pow", "atan2", "fmod"},
    torch.float64: {*_COMMON, "div", "pow", "sqrt", "floor", "round", "exp", "log", "sin", "cos"},
    torch.int64: {*_COMMON, "floor_divide", "remainder"},
}


class Unsupported(Exception):
    """The kernels cannot take these arguments in the way that was asked for."""


def require(condition: Any) -> None:
    if not condition:
        raise Unsupported


def new(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def _computed_in(y: Tensor, values: list[Any]) -> torch.dtype:
    """A formula computes in floats as soon as one operand, or the result, is a float."""
    dtypes = {x.dtype for x in (y, *values) if isinstance(x, Tensor)}
    has_float = torch.float32 in dtypes or any(isinstance(x, float) for x in values)
    if torch.float64 in dtypes or (has_float and torch.int32 in dtypes):
        return torch.float64
    return torch.float32 if has_float or dtypes == {torch.bool} else torch.int64


def _widens(x: Tensor, y: Tensor, dtype: torch.dtype) -> bool:
    """Whether the operand x would make the formula for y compute in a wider type than torch."""
    if dtype == torch.float32:
        return x.dtype == torch.int32 or (x.dtype == torch.float64 and not x.dim() and y.dim() > 0)
    return dtype in _INTEGERS and x.is_floating_point()


def as_rows(*tensors: Tensor, rank: int = 3) -> list[Tensor]:
    """Views with `rank` axes before the last. The tensors differ only in their last size."""
    firsts = merged_axes(*[x[..., 0] for x in tensors])
    require(firsts[0].dim() <= rank)
    views = [
        x.as_strided((*first.shape, x.shape[-1]), (*first.stride(), x.stride(-1)))
        for x, first in zip(tensors, firsts, strict=True)
    ]
    return [x[(None,) * (rank + 1 - x.dim())] for x in views]


class Builder:
    def __init__(self) -> None:
        self.steps: list[PlanStep] = []

    def kernel(self, name: str, *args: Any, is_pure: bool = True) -> None:
        self.steps.append(kernel(name, *args, is_pure=is_pure))

    def assign(self, y: Tensor, value: Any, dtype: torch.dtype | None = None) -> Tensor:
        """`y[...] = value`, for a term, a tensor or a number. Returns y.

        As in torch, the operands are converted to `dtype`, which is y's except in a comparison.
        """
        term, dtype = as_term(self.number(value)), dtype or y.dtype
        require(all(x.dtype in SCALAR_DTYPES for x in (y, *term.inputs())))
        if term.operands:
            term = term.with_inputs(lambda x: self.copy(x, dtype) if _widens(x, y, dtype) else x)
        term = term.with_inputs(lambda x: x.expand(y.shape))
        for part in term.parts():
            if dtype in _INTEGERS and isinstance(part.value, float):
                part.value = int(part.value)
        computes_in = _computed_in(y, [x.value for x in term.parts()])
        require(all(x.operation in _OPERATIONS[computes_in] for x in term.parts()))
        is_flag = term.operation == "input" and term.value.dtype == torch.bool
        if y.dtype == torch.bool and not is_flag:
            term = is_true(term)
        self.steps.append(Formula(y, term, computes_in))
        return y

    def count(self, start: int, step: int, length: int) -> Tensor:
        y = new(length, dtype=torch.int64)
        self.kernel("serve_count", start, step, y)
        return y

    def number(self, x: Any) -> Any:
        """A symbolic size becomes a tensor."""
        return self.count(x, 0, 1)[0] if is_symbolic(x) and not isinstance(x, Tensor) else x

    def dense(self, x: Tensor) -> Tensor:
        return x if x.is_contiguous() else self.copy(x)

    def copy(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """A contiguous copy. That of a constant is made at once."""
        if not (varies(x) or is_symbolic(x)):
            return x.to(dtype or x.dtype).resolve_conj().contiguous()
        y = new(*x.shape, dtype=dtype or x.dtype)
        if x.dtype in SCALAR_DTYPES:
            return self.assign(y, x)
        self.steps.append(Step(torch.ops.aten.copy_.default, (y, x), written=[y]))
        return y

    def matmul(
        self, y: Tensor, a: Tensor, b: Tensor, addend: Tensor | None = None, **options: Any
    ) -> None:
        """`y = a · b + addend`, with or without a leading axis. `options` are a `Matmul`'s."""
        require(y.dtype == torch.float32)
        a, y = (x if x.dim() == 3 else x[None] for x in (a, y))
        if "packed" not in options:
            b = self.dense(b) if varies(b) and b.stride(-1) != 1 else b
            b = b.expand(y.shape[0], -1, -1)
        if addend is not None:
            addend = addend.expand(*addend.shape[:-1], y.shape[2])
            addend = addend if addend.stride(-1) == 1 else self.dense(addend)
            require(storage_key(addend) != storage_key(y))
            options["residual" if varies(addend) else "bias"] = addend.expand(y.shape)
        rows = y if has_rows(y) else new(*y.shape)
        self.steps.append(Matmul(rows, a, b, **options))
        if rows is not y:
            self.assign(y, rows)

    def reduce(self, kind: str, x: Tensor, axes: Sequence[int], correction: float = 0) -> Tensor:
        """The "sum", "mean", "maximum" or "minimum" over the axes, which keep a size of 1."""
        order = sorted(memory_order(x), key=lambda axis: x.shape[axis] == 1 and axis not in axes)
        places = sorted(map(order.index, axes))
        if places[-1] - places[0] >= len(axes):  # other axes lie between them
            order.sort(key=axes.__contains__)
        outer = math.prod(x.shape[axis] for axis in order[: min(map(order.index, axes))])
        length = math.prod(x.shape[axis] for axis in axes)
        require(not correction or length > correction)
        adds, divisor = kind in ("sum", "mean"), length - correction if kind == "mean" else 1
        y = new(*[1 if axis in axes else x.shape[axis] for axis in order], dtype=x.dtype)
        source, target = self.dense(x.permute(order)).view(outer, length, -1), y.view(outer, -1)
        if x.dtype != torch.float32:
            self.scan("add" if adds else kind, target[..., None], source.mT)
            if divisor != 1:
                y = self.assign(torch.empty_like(y), as_term(y) / self.number(divisor))
        elif adds:
            self.kernel("serve_sum", source, divisor, target)
        else:
            self.kernel("serve_extreme", source, kind == "maximum", target)
        return y.permute([*map(order.index, range(x.dim()))])

    def scan(self, operation: str, y: Tensor, x: Tensor) -> None:
        """A running "add", "mul", "maximum" or "minimum". A shorter y takes the last values."""
        y, x = as_rows(y, x)
        self.kernel("serve_scan", x, int(operation, 36), y)

    def gather(self, y: Tensor, x: Tensor, index: Tensor, wraps: bool = False) -> Tensor:
        """`y[i] = x[i, index[i]]`, where x and the index broadcast to y. Returns y."""
        require(index.dtype in _INTEGERS and x.dtype == y.dtype)
        index = self.copy(index, torch.int64) if index.dtype == torch.int32 else index
        bits = {torch.int32: torch.float32, torch.float64: torch.int64}.get(x.dtype, x.dtype)
        x, index = x.view(bits).expand(*y.shape, -1), index.expand(y.shape)
        to, x, index = as_rows(y.view(bits)[..., None], x, index[..., None], rank=4)
        self.kernel("serve_gather", x, index[..., 0], wraps, to[..., 0], is_pure=not varies(index))
        return y
