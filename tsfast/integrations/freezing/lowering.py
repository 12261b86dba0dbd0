"""Turns recorded operators into calls of the C++ kernels. One with no rule here stays torch's."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import schema_of, tree_map_only
from tsfast.integrations.freezing.recording import Recording, Step, tensors_in
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.ops.feed_forward import ACTIVATIONS

# As in csrc/serving.cpp.
COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, REMAINDER, ROOT, MAGNITUDE = range(8)
NATIVE_DTYPES = (torch.float32, torch.int64)
IDENTITY = ACTIVATIONS.index("identity")
_MOST_UNFUSED_ROWS = 128  # with fewer, the perceptron's kernel spends its time on the weights


class Lowering:
    """`steps` are those of a recording, in C++ where they can be.

    A step "product" is `y = activation(a · b + addend)`, on `[items, rows, columns]`. It stays in
    that form until folding.py has merged what it can.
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
        if name == "activate" and inputs[1] is None and inputs[0].numel():
            return self.combine(outputs[0], inputs[0], kind=inputs[2])
        if name == "perceptron" and inputs[5] is None:
            x, w1, b1, w2, b2, _, activation, *_ = inputs
            if len(x) * x.shape[2] <= _MOST_UNFUSED_ROWS:
                x, y = (t.mT if x.shape[2] > 1 else t.permute(2, 0, 1) for t in (x, outputs[0]))
                hidden = self.new(x, *x.shape[:2], len(w1))
                self.product(hidden, x, w1.T, b1, activation)
                return self.product(y, hidden, w2.T, b2)
        kernel = PRIMITIVES[name].forward_name
        wants_dense = native.dense_parameters(native.cpu_kernels()[kernel])
        given = inputs[: PRIMITIVES[name].signature.kernel_count]
        args = [
            tree_map_only(Tensor, self.dense, x) if dense else x
            for x, dense in zip(given, wants_dense, strict=False)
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

    def product(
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
        self.steps.append(Step("product", [a, b.expand(len(y), -1, -1), addend, kind, to], [to]))
        return None if to is y else self.combine(y, to)

    def combine(
        self, y: Tensor, a: Tensor, b: Any = None, operation: int = COPY, kind: int = IDENTITY
    ) -> Any:
        """`y = activation(a ∘ b)`, where b may be a number."""
        real = y.dtype == torch.float32
        if (operation == REMAINDER) if real else (kind != IDENTITY or operation >= ROOT):
            return NotImplemented
        a, b = (x if isinstance(x, Tensor) else y.new_tensor(x) for x in (a, a if b is None else b))
        y, a, b = _merged_axes(y, a.expand(y.shape), b.expand(y.shape))
        if real and (operation, kind, y.dim()) in ((COPY, IDENTITY, 2), (COPY, IDENTITY, 3)):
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


def _arithmetic(
    operation: int, to: Lowering, y: Tensor, a: Any, b: Any, *more: Any, **named: Any
) -> Any:
    if more or named:  # a factor, or a way of rounding
        return NotImplemented
    return to.combine(y, a, b, operation)


def _activation(name: str, to: Lowering, y: Tensor, x: Tensor, approximate: str = "none") -> Any:
    return to.combine(y, x, kind=ACTIVATIONS.index(name if approximate == "none" else "gelu_tanh"))


def _add_product(
    to: Lowering, y: Tensor, addend: Tensor, a: Tensor, b: Tensor, **factors: Any
) -> Any:
    in_place = addend.data_ptr() == y.data_ptr()
    return (
        NotImplemented if factors or in_place or not addend.dim() else to.product(y, a, b, addend)
    )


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
    if (
        not axes
        or len(axes) > 1
        or not x.dim()
        or named
        or not y.is_contiguous()
        or not x.is_contiguous()
    ):
        return NotImplemented
    length, inner = x.shape[axes[0]], math.prod(x.shape[axes[0] :][1:])
    weights = x.new_full((1, 1, length), 1 / length if mean else 1)
    if inner == 1:
        return to.product(y.view(1, -1, 1), x.view(1, -1, length), weights.mT)
    x = x.view(-1, length, inner)
    return to.product(y.view(-1, 1, inner), weights.expand(len(x), -1, -1), x)


def _batch_norm(to: Lowering, y: Tensor, x: Tensor, *rest: Any) -> Any:
    weight, bias, mean, variance, training, _, eps = rest
    if training or any(map(to.recording.varies, tensors_in(rest))):
        return NotImplemented
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    shift, across = (0 if bias is None else bias) - mean * scale, (-1, *[1] * (x.dim() - 2))
    to.combine(scaled := to.new(x, *x.shape), x, scale.view(across), MULTIPLY)
    return to.combine(y, scaled, shift.view(across), ADD)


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
    "add": _arithmetic_of(ADD),
    "sub": _arithmetic_of(SUBTRACT),
    "mul": _arithmetic_of(MULTIPLY),
    "div": _arithmetic_of(DIVIDE),
    "remainder": _arithmetic_of(REMAINDER),
    "floor_divide": lambda to, y, a, b: (
        NotImplemented if y.is_floating_point() else to.combine(y, a, b, DIVIDE)
    ),
    "neg": lambda to, y, x: to.combine(y, x, -1, MULTIPLY),
    "sqrt": lambda to, y, x: to.combine(y, x, operation=ROOT),
    "abs": lambda to, y, x: to.combine(y, x, operation=MAGNITUDE),
    "pow": lambda to, y, x, n: (
        to.combine(y, x, x, MULTIPLY) if type(n) is int and n == 2 else NotImplemented
    ),
    "clone": lambda to, y, x, **_: to.combine(y, x),
    "copy": lambda to, y, _, x, *__: to.combine(y, x),
    "mm": Lowering.product,
    "bmm": Lowering.product,
    "addmm": _add_product,
    "baddbmm": _add_product,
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
