"""Merges into a matmul what follows it: a scale, a bias, a residual, an activation or a matmul."""

from dataclasses import replace

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import Term
from tsfast.serving.flow import Flow
from tsfast.serving.steps import Formula, Matmul, PlanStep
from tsfast.serving.views import same_view, unexpanded, varies


def fold(step: PlanStep, flow: Flow) -> PlanStep | None:
    if isinstance(step, Matmul):
        first = _private_matmul(step.a, flow)
        return first and _chained(first, step)
    if not isinstance(step, Formula) or step.y.dtype != torch.float32:
        return None
    for x in step.reads():
        first = _private_matmul(x, flow)
        if first and (merged := _with_formula(first, step, x)):
            return merged
    return None


def _private_matmul(x: Tensor, flow: Flow) -> Matmul | None:
    """The matmul that gives x, if nothing else reads its result, and x is all of that."""
    step = flow.private_producer(x)
    return step if isinstance(step, Matmul) and x.numel() == step.y.numel() else None


def _chained(first: Matmul, second: Matmul) -> Matmul | None:
    """One matrix in place of two, where it is no larger than both."""
    if not first.is_affine or varies(second.b) or first.y.shape[0] != 1:
        return None
    depth, width, columns, middle = first.a.shape[2], first.y.shape[2], second.y.shape[2], second.a
    is_same = middle.shape == first.y.shape and middle.is_contiguous() and first.y.is_contiguous()
    if not is_same or depth * columns > width * (depth + columns):
        return None
    bias, matrix = second.bias, second.matrix()
    if first.bias is not None:
        passed = unexpanded(first.bias).expand(-1, -1, width) @ matrix
        bias = _sum_of(passed.expand(second.y.shape), bias)
    b = (first.matrix().double() @ matrix.double()).float()
    return replace(second, a=first.a, b=b, bias=bias, packed=None).rounded_as(first, second)


def _as_rows(values: Tensor, shape: torch.Size) -> Tensor:
    return values.expand(-1, -1, shape[2]).contiguous().expand(shape)


def _sum_of(a: Tensor, b: Tensor | None) -> Tensor:
    return _as_rows(unexpanded(a) + (0 if b is None else unexpanded(b)), a.shape)


def _with_formula(first: Matmul, formula: Formula, x: Tensor) -> Matmul | None:
    """x is the matmul's result, as the formula reads it."""
    shape = first.y.shape

    def aligned(other: Tensor) -> Tensor | None:
        return same_view(first.y, x, other)

    def operand(term: Term) -> Tensor | None:
        if term.operation == "number":
            return torch.tensor(float(term.value), device="cpu").expand(shape)
        is_input = term.operation == "input" and term.value.dtype == torch.float32
        is_apart = is_input and storage_key(term.value) not in map(storage_key, (x, formula.y))
        return aligned(term.value) if is_apart else None

    def absorbed(term: Term) -> Matmul | None:
        if term.operation == "input":
            return first if term.value is x else None
        if term.operation in ACTIVATIONS:
            inner = absorbed(term.operands[0])
            is_free = inner and inner.activation == "identity"
            return replace(inner, activation=term.operation) if inner and is_free else None
        commutes = term.operation in ("add", "mul")
        for order in (term.operands, term.operands[::-1])[: 1 + commutes]:
            other = operand(order[1]) if len(order) == 2 else None
            if other is not None and (inner := absorbed(order[0])):
                return _with_operand(inner, term.operation, other)
        return None

    y, merged = aligned(formula.y), absorbed(formula.term)
    return replace(merged, y=y) if merged and y is not None and _has_rows(y) else None


def _has_rows(x: Tensor) -> bool:
    return x.stride(2) == 1 or x.shape[2] == 1


def _with_operand(step: Matmul, operation: str, other: Tensor) -> Matmul | None:
    if step.activation != "identity":
        return None
    if varies(other):
        fits = operation == "add" and step.residual is None and _has_rows(other)
        return replace(step, residual=other) if fits else None
    if operation == "add":
        return replace(step, bias=_sum_of(other, step.bias))
    factor = unexpanded(other)
    if operation != "mul" or not step.is_affine or step.packed or factor.shape[1] != 1:
        return None
    if not factor.isfinite().all():  # such a weight would turn the whole sum into NaN
        return None
    bias = None if step.bias is None else _as_rows(unexpanded(step.bias) * factor, other.shape)
    return replace(step, b=(unexpanded(step.b) * factor).expand(step.b.shape), bias=bias)
