"""Turns recorded operators into calls of the C++ kernels. One with no rule here stays torch's."""

import enum
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import schema_of, tree_map_only
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.serving.record import Recording, Step, tensors_in

NATIVE_DTYPES = (torch.float32, torch.int64)
IDENTITY = ACTIVATIONS.index("identity")
_MOST_UNFUSED_ROWS = 128  # with fewer, the MLP's kernel spends its time on the weights
MATMUL = "matmul"


class Operation(enum.IntEnum):
    """csrc/serving/steps.cpp knows each by the same character."""

    COPY = ord("=")
    ADD = ord("+")
    SUBTRACT = ord("-")
    MULTIPLY = ord("*")
    DIVIDE = ord("/")
    REMAINDER = ord("%")
    ROOT = ord("r")
    MAGNITUDE = ord("|")


_REALS_ONLY = Operation.ROOT, Operation.MAGNITUDE


class Lowering:
    """`steps` are those of a recording, in C++ where they can be.

    A step MATMUL is `y = activation(a · b + addend)`, on `[items, rows, columns]`. It stays in
    that form until fold.py has merged what it can.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.steps: list[Step] = []
        for step in recording.steps:
            before = len(self.steps)
            if self._lower(step) is NotImplemented:
                self.steps[before:] = [step]

    def _lower(self, step: Step) -> Any:
        space, _, name = schema_of(step.function).name.partition("::")
        if space == "tsfast" and name in PRIMITIVES and step.args[0] == "cpu":
            return self.primitive(name, step.args[1:], step.results)
        tensors, rule = step.tensors(), _RULES.get(name.removesuffix("_"))
        dtypes = {x.dtype for x in tensors}
        if (
            space != "aten"
            or not rule
            or not all(x.numel() for x in tensors_in((step.args, step.results[:1])))
        ):
            return NotImplemented
        if dtypes not in [{dtype} for dtype in NATIVE_DTYPES] or "out" in step.kwargs:
            return NotImplemented
        return rule(self, (step.written or step.results)[0], *step.args, **step.kwargs)

    def primitive(self, name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
        given = dict(zip(PRIMITIVES[name].signature.names, inputs, strict=True))
        if name == "activate" and given["seed"] is None and given["x"].numel():
            return self.combine(outputs[0], given["x"], kind=given["activation"])
        if name == "perceptron" and given["seed"] is None and _has_few_rows(given["x"]):
            return _mlp(self, outputs[0], **given)
        kernel = PRIMITIVES[name].forward_name
        wants_dense = native.dense_parameters(native.cpu_kernels()[kernel])
        taken = inputs[: PRIMITIVES[name].signature.kernel_count]
        args = [
            tree_map_only(Tensor, self.dense, x) if dense else x
            for x, dense in zip(taken, wants_dense, strict=False)
        ]
        return self.steps.append(Step(kernel, (*args, *outputs), outputs))

    def new(self, like: Tensor, *shape: int) -> Tensor:
        self.recording.vary(x := like.new_empty(shape))
        return x

    def dense(self, x: Tensor) -> Tensor:
        if x.is_contiguous() or not self.recording.varies(x):
            return x.contiguous()
        y = self.new(x, *x.shape)
        if x.dtype in NATIVE_DTYPES:
            self.combine(y, x)
        else:
            self.steps.append(Step(torch.ops.aten.copy_.default, (y, x), [y]))
        return y

    def matmul(
        self, y: Tensor, a: Tensor, b: Tensor, addend: Tensor | None = None, kind: int = IDENTITY
    ) -> Any:
        if y.dtype != torch.float32:
            return NotImplemented
        a, y = (x if x.dim() == 3 else x[None] for x in (a, y))
        if b.stride(-1) != 1 and self.recording.varies(b):
            b = self.dense(b)
        if addend is not None:
            addend = addend.expand(*addend.shape[:-1], y.shape[2])
            addend = (addend if addend.stride(-1) == 1 else self.dense(addend)).expand(y.shape)
        to = y if y.stride(2) == 1 else self.new(y, *y.shape)
        self.steps.append(Step(MATMUL, [a, b.expand(len(y), -1, -1), addend, kind, to], [to]))
        return None if to is y else self.combine(y, to)

    def combine(
        self,
        y: Tensor,
        a: Tensor,
        b: Any = None,
        operation: int = Operation.COPY,
        kind: int = IDENTITY,
    ) -> Any:
        """`y = activation(a ∘ b)`, where b may be a number."""
        real = y.dtype == torch.float32
        if (
            (operation == Operation.REMAINDER)
            if real
            else (kind != IDENTITY or operation in _REALS_ONLY)
        ):
            return NotImplemented
        a, b = (x if isinstance(x, Tensor) else y.new_tensor(x) for x in (a, a if b is None else b))
        y, a, b = _merged_axes(y, a.expand(y.shape), b.expand(y.shape))
        if real and (operation, kind, y.dim()) in (
            (Operation.COPY, IDENTITY, 2),
            (Operation.COPY, IDENTITY, 3),
        ):
            source, target = (a.mT, y) if y.dim() == 3 else (a.T[None], y[None])
            if source.is_contiguous() and target.is_contiguous():
                return self.steps.append(Step("transposed_forward", (source, target), [y]))
        if real and y.stride(-1) != 1:
            y, a, b = y[..., None], a[..., None], b[..., None]
        for index in itertools.product(*map(range, y.shape[:-4])):
            to, left, right = (x[index][(None,) * (4 - x.dim())] for x in (y, a, b))
            kernel, options = ("serve_reals", [kind]) if real else ("serve_integers", [])
            self.steps.append(Step(kernel, (left, right, operation, *options, to), [to]))
        return None


def _merged_axes(*tensors: Tensor) -> list[Tensor]:
    """Views of tensors of one shape with as few axes as can be, in the first one's memory order."""
    sizes: list[int] = []
    strides: list[list[int]] = []
    for axis in sorted(range(tensors[0].dim()), key=tensors[0].stride, reverse=True):
        size, own = tensors[0].shape[axis], [x.stride(axis) for x in tensors]
        if size > 1 and sizes and strides[-1] == [size * stride for stride in own]:
            sizes[-1], strides[-1] = sizes[-1] * size, own
        elif size > 1:
            sizes.append(size)
            strides.append(own)
    return [
        x.as_strided(sizes or [1], [s[i] for s in strides] or [1]) for i, x in enumerate(tensors)
    ]


def _has_few_rows(x: Tensor) -> bool:
    outer, _, inner = x.shape
    return outer * inner <= _MOST_UNFUSED_ROWS


def _mlp(
    to: Lowering, y: Tensor, x: Tensor, w1: Tensor, b1: Any, w2: Tensor, b2: Any, activation: int,
    **_: Any,
) -> Any:  # fmt: skip
    x, y = (t.mT if x.shape[2] > 1 else t.permute(2, 0, 1) for t in (x, y))
    hidden = to.new(x, *x.shape[:2], len(w1))
    to.matmul(hidden, x, w1.T, b1, activation)
    return to.matmul(y, hidden, w2.T, b2)


def _arithmetic(
    operation: int, to: Lowering, y: Tensor, a: Any, b: Any, *more: Any, **named: Any
) -> Any:
    if more or named:  # a factor, or a way of rounding
        return NotImplemented
    return to.combine(y, a, b, operation)


def _activation(name: str, to: Lowering, y: Tensor, x: Tensor, approximate: str = "none") -> Any:
    return to.combine(y, x, kind=ACTIVATIONS.index(name if approximate == "none" else "gelu_tanh"))


def _add_matmul(
    to: Lowering, y: Tensor, addend: Tensor, a: Tensor, b: Tensor, **factors: Any
) -> Any:
    in_place = addend.data_ptr() == y.data_ptr()
    return NotImplemented if factors or in_place or not addend.dim() else to.matmul(y, a, b, addend)


def _cat(to: Lowering, y: Tensor, parts: Sequence[Tensor], axis: int = 0) -> None:
    for place, part in zip(y.split([x.shape[axis] for x in parts], axis), parts, strict=True):
        to.combine(place, part)


def _stack(to: Lowering, y: Tensor, parts: Sequence[Tensor], axis: int = 0) -> None:
    _cat(to, y, [x.unsqueeze(axis) for x in parts], axis)


def _roll(to: Lowering, y: Tensor, x: Tensor, shifts: list[int], axes: Sequence[int] = ()) -> Any:
    if len(axes) != 1 or not (cut := -shifts[0] % x.shape[axes[0]]):
        return NotImplemented
    return _cat(to, y, x.tensor_split([cut], axes[0])[::-1], axes[0])


def _sum(
    to: Lowering, y: Tensor, x: Tensor, axes: Any = None, *_: Any, mean: bool = False, **named: Any
) -> Any:
    """Over axes that follow each other."""
    axes = sorted(axis % x.dim() for axis in axes or range(x.dim())) if x.dim() else []
    is_span = bool(axes) and axes[-1] - axes[0] == len(axes) - 1
    if not is_span or named or not y.is_contiguous() or y.dtype != torch.float32:
        return NotImplemented
    outer, length = math.prod(x.shape[: axes[0]]), math.prod(x.shape[axis] for axis in axes)
    x, y = to.dense(x).view(outer, length, -1), y.view(outer, -1)
    return to.steps.append(Step("serve_sum", (x, float(length if mean else 1), y), [y]))


def _batch_norm(to: Lowering, y: Tensor, x: Tensor, *rest: Any) -> Any:
    weight, bias, mean, variance, training, _, eps = rest
    if training or any(map(to.recording.varies, tensors_in(rest))):
        return NotImplemented
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    shift, across = (0 if bias is None else bias) - mean * scale, (-1, *[1] * (x.dim() - 2))
    to.combine(scaled := to.new(x, *x.shape), x, scale.view(across), Operation.MULTIPLY)
    return to.combine(y, scaled, shift.view(across), Operation.ADD)


def _layer_norm(to: Lowering, y: Tensor, x: Tensor, shape: list[int], *rest: Any) -> Any:
    *affine, eps = rest
    if len(shape) > 1 or not y.is_contiguous():
        return NotImplemented
    weight, bias = (x.new_full(shape, 1 - i) if w is None else w for i, w in enumerate(affine))
    return to.primitive("add_norm", (x, None, weight, bias, None, 0.0, eps), [y])


def _softmax(to: Lowering, y: Tensor, x: Tensor, axis: int, _: bool) -> Any:
    if not x.dim() or not y.is_contiguous():
        return NotImplemented
    shape = math.prod(x.shape[:axis]), x.shape[axis], -1
    return to.steps.append(Step("serve_softmax", (to.dense(x).view(shape), y.view(shape)), [y]))


def _pad(to: Lowering, y: Tensor, x: Tensor, margins: list[int], value: float = 0) -> Any:
    if min(margins, default=0) < 0:
        return NotImplemented
    to.combine(y, y.new_tensor(value))
    for back, before in enumerate(margins[::2], 1):
        y = y.narrow(-back, before, x.shape[-back])
    return to.combine(y, x)


_arithmetic_of = functools.partial(functools.partial, _arithmetic)
_RULES: dict[str, Callable[..., Any]] = {
    "add": _arithmetic_of(Operation.ADD),
    "sub": _arithmetic_of(Operation.SUBTRACT),
    "mul": _arithmetic_of(Operation.MULTIPLY),
    "div": _arithmetic_of(Operation.DIVIDE),
    "remainder": _arithmetic_of(Operation.REMAINDER),
    "floor_divide": lambda to, y, a, b: (
        NotImplemented if y.is_floating_point() else to.combine(y, a, b, Operation.DIVIDE)
    ),
    "neg": lambda to, y, x: to.combine(y, x, -1, Operation.MULTIPLY),
    "sqrt": lambda to, y, x: to.combine(y, x, operation=Operation.ROOT),
    "abs": lambda to, y, x: to.combine(y, x, operation=Operation.MAGNITUDE),
    "pow": lambda to, y, x, n: (
        to.combine(y, x, x, Operation.MULTIPLY) if type(n) is int and n == 2 else NotImplemented
    ),
    "clone": lambda to, y, x, **_: to.combine(y, x),
    "copy": lambda to, y, _, x, *__: to.combine(y, x),
    "mm": Lowering.matmul,
    "bmm": Lowering.matmul,
    "addmm": _add_matmul,
    "baddbmm": _add_matmul,
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "_softmax": _softmax,
    "constant_pad_nd": _pad,
    "cat": _cat,
    "stack": _stack,
    "roll": _roll,
    "sum": _sum,
    "mean": functools.partial(_sum, mean=True),
    **{
        name: functools.partial(_activation, name)
        for name in ("relu", "gelu", "silu", "tanh", "sigmoid")
    },
}
