"""What the lowering rules write their steps with."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import COMPARISONS, as_term, is_true
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.views import memory_order, merged_axes, varies

NATIVE_DTYPES = (torch.float32, torch.int64, torch.bool)
# What csrc/ops/formula_functions.h evaluates, in float32 or in integers.
FUNCTIONS = {
    *("exp", "expm1", "log", "log1p", "sqrt", "abs", "floor", "round", "erf"),
    *("sin", "cos", "tan", "acos", "atan", "sinh", "cosh", "asinh"),
}
_COMMON = {"input", "number", "identity", "add", "sub", "mul", "maximum", "minimum", "keep"}
_ON_REALS = {*_COMMON, *COMPARISONS, *FUNCTIONS, *ACTIVATIONS, "div", "pow", "atan2", "fmod"}
_ON_INTEGERS = {*_COMMON, *COMPARISONS, "floor_divide", "remainder"}


class Unsupported(Exception):
    """No kernel takes these arguments, so the operator stays torch's."""


def require(condition: Any) -> None:
    if not condition:
        raise Unsupported


def new(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def _needs_integers(y: Tensor, values: list[Any]) -> bool:
    """torch computes in float32 as soon as one operand, or the result, is a float."""
    dtypes = {x.dtype for x in (y, *values) if isinstance(x, Tensor)}
    has_float = torch.float32 in dtypes or any(isinstance(x, float) for x in values)
    return torch.int64 in dtypes and not has_float


class Builder:
    def __init__(self, needed: Sequence[Tensor]) -> None:
        """`needed` holds the tensors that the recorded steps read, and the outputs."""
        self.steps: list[PlanStep] = []
        self._needed = set(map(storage_key, needed))

    def is_needed(self, x: Tensor) -> bool:
        return storage_key(x) in self._needed

    def last_writer(self, x: Tensor) -> PlanStep | None:
        key = storage_key(x)
        return next((s for s in self.steps[::-1] if key in map(storage_key, s.writes())), None)

    def kernel(
        self, name: str, *args: Any, written: Any, is_pure: bool = True, items: Any = None,
        item_axes: int = 1,
    ) -> None:  # fmt: skip
        """In `items` and in `written`, the first `item_axes` axes count independent items."""
        written = leaves(written)
        aligned = [x for x in (*leaves(items), *written) if x.numel()]
        item_axes = 0 if items is None else item_axes
        self.steps.append(Kernel(name, args, {}, None, written, is_pure, aligned, item_axes))

    def assign(self, y: Tensor, value: Any) -> Tensor:
        """`y[...] = value`, for a term, a tensor or a number. Returns y."""
        term = as_term(value).with_inputs(lambda x: x.expand(y.shape))
        require(all(x.dtype in NATIVE_DTYPES for x in (y, *term.inputs())))
        in_integers = _needs_integers(y, [x.value for x in term.parts()])
        known = _ON_INTEGERS if in_integers else _ON_REALS
        require(all(x.operation in known for x in term.parts()))
        is_flag = term.operation == "input" and term.value.dtype == torch.bool
        if y.dtype == torch.bool and not is_flag:
            term = is_true(term)
        self.steps.append(Formula(y, term, in_integers))
        return y

    def dense(self, x: Tensor) -> Tensor:
        if x.is_contiguous() or not varies(x):
            return x.contiguous()
        y = new(*x.shape, dtype=x.dtype)
        if x.dtype in NATIVE_DTYPES:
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
            b = b.expand(len(y), -1, -1)
        if addend is not None:
            addend = addend.expand(*addend.shape[:-1], y.shape[2])
            addend = addend if addend.stride(-1) == 1 else self.dense(addend)
            require(storage_key(addend) != storage_key(y))
            options["residual" if varies(addend) else "bias"] = addend.expand(y.shape)
        rows = y if y.stride(2) == 1 or y.shape[2] == 1 else new(*y.shape)
        self.steps.append(Matmul(rows, a, b, **options))
        if rows is not y:
            self.assign(y, rows)

    def reduce(self, kind: str, x: Tensor, axes: Sequence[int], divisor: float = 1) -> Tensor:
        """The "sum" over the divisor, or the "maximum" or "minimum". The axes keep a size of 1."""
        require(x.dtype == torch.float32)
        order = [axis for axis in memory_order(x) if x.shape[axis] > 1 or axis in axes]
        places = sorted(map(order.index, axes))
        if places[-1] - places[0] >= len(axes):  # other axes lie between them
            order.sort(key=axes.__contains__)
        outer = math.prod(x.shape[axis] for axis in order[: min(map(order.index, axes))])
        length = math.prod(x.shape[axis] for axis in axes)
        order += [axis for axis in range(x.dim()) if axis not in order]
        y = new(*[1 if axis in axes else x.shape[axis] for axis in order])
        source, target = self.dense(x.permute(order)).view(outer, length, -1), y.view(outer, -1)
        if kind == "sum":
            self.kernel("serve_sum", source, float(divisor), target, written=target, items=source)
        else:
            self.kernel(
                "serve_extreme", source, kind == "maximum", target, written=target, items=source
            )
        return y.permute([*map(order.index, range(x.dim()))])

    def gather(self, y: Tensor, x: Tensor, index: Tensor, wraps: bool = False) -> Tensor:
        """`y[i] = x[i, index[i]]`, where x and the index broadcast to y. Returns y."""
        require(index.dtype == torch.int64 and x.dtype == y.dtype)
        x = x.expand(*y.shape, -1)
        to, first, index = merged_axes(y, x[..., 0], index.expand(y.shape))
        require(to.dim() <= 4)
        source = x.as_strided((*first.shape, x.shape[-1]), (*first.stride(), x.stride(-1)))
        source, index, to = (t[(None,) * (4 - to.dim())] for t in (source, index, to))
        self.kernel(
            "serve_gather",
            source,
            index,
            wraps,
            to,
            written=to,
            is_pure=not varies(index),
            items=(source, index),
            item_axes=4,
        )
        return y
