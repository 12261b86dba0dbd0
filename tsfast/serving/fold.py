"""Merges into a matmul what follows it: a scale, a bias, a residual, an activation or a matmul."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.formula import Term
from tsfast.serving.flow import Flow
from tsfast.serving.steps import Formula, Matmul, PlanStep
from tsfast.serving.views import has_rows, place_of, same_view, unexpanded, varies


def fold(step: PlanStep, flow: Flow) -> Matmul | None:
    if isinstance(step, Matmul) and isinstance(first := flow.private_producer(step.a), Matmul):
        return _chained(first, step)
    if isinstance(step, Formula) and step.y.dtype == torch.float32:
        for x in step.reads():
            first = flow.private_producer(x)
            if isinstance(first, Matmul) and (merged := _with_formula(first, step, x)):
                return merged
    return None


def _chained(first: Matmul, second: Matmul) -> Matmul | None:
    """One matrix in place of two, where it is no larger than both."""
    if not first.is_affine or varies(second.b) or first.y.shape[0] != 1:
        return None
    depth, width, columns = first.a.shape[2], first.y.shape[2], second.y.shape[2]
    if place_of(second.a) != place_of(first.y) or depth * columns > width * (depth + columns):
        return None
    matrix = second.matrix()
    b = (first.matrix().double() @ matrix.double()).float()
    merged = replace(second, a=first.a, b=b, packed=None).rounded_as(first, second)
    if first.bias is None:
        return merged
    return _plus(merged, unexpanded(first.bias).expand(-1, -1, width) @ matrix)


def _plus(step: Matmul, constant: Tensor) -> Matmul:
    total = unexpanded(constant) + (0 if step.bias is None else unexpanded(step.bias))
    rows = total.expand(-1, -1, step.y.shape[2]).contiguous()
    return replace(step, bias=rows.expand(step.y.shape))


def _with_formula(first: Matmul, formula: Formula, x: Tensor) -> Matmul | None:
    """x is the matmul's result, as the formula reads it."""

    def operand(term: Term) -> Tensor | None:
        if term.operation == "number":
            return torch.tensor(float(term.value), device="cpu").expand(first.y.shape)
        is_input = term.operation == "input" and term.value.dtype == torch.float32
        is_apart = is_input and storage_key(term.value) not in map(storage_key, (x, formula.y))
        return same_view(first.y, x, term.value) if is_apart else None

    def absorbed(term: Term) -> Matmul | None:
        if term.operation not in ("add", "mul", *ACTIVATIONS):
            return first if term.value is x else None
        for own, *other in itertools.permutations(term.operands):
            if (step := absorbed(own)) and step.activation == "identity":
                return _followed_by(step, term.operation, *map(operand, other))
        return None

    y = same_view(first.y, x, formula.y) if x.numel() == first.y.numel() else None
    if y is None or not has_rows(y):
        return None
    merged = absorbed(formula.term)
    return merged and replace(merged, y=y)


def _followed_by(step: Matmul, operation: str, other: Tensor | None = None) -> Matmul | None:
    if other is None:
        return replace(step, activation=operation) if operation in ACTIVATIONS else None
    if varies(other):
        fits = operation == "add" and step.residual is None and has_rows(other)
        return replace(step, residual=other) if fits else None
    if operation == "add":
        return _plus(step, other)
    factor = unexpanded(other)  # an infinite one in the weights would turn the whole sum into NaN
    if not step.is_affine or step.packed or factor.shape[1] != 1 or not factor.isfinite().all():
        return None
    scaled = replace(step, b=(unexpanded(step.b) * factor).expand(step.b.shape), bias=None)
    return scaled if step.bias is None else _plus(scaled, unexpanded(step.bias) * factor)
