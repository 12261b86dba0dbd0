"""Writes formulas and matmuls as calls of their kernels."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.ops.formula import bits_of, code_of
from tsfast.serving.constants import Constants
from tsfast.serving.steps import Call, Formula, Matmul, Step
from tsfast.serving.terms import Term
from tsfast.serving.views import merged_axes, unexpanded, varies

_FEWEST_PACKED_COLUMNS = 8  # narrower weights would be mostly padding


def calls_for(step: Step, constants: Constants) -> list[Call]:
    if isinstance(step, Matmul):
        return [_matmul(step, constants)]
    return list(_formula(step)) if isinstance(step, Formula) else [step]


def _matmul(step: Matmul, constants: Constants) -> Call:
    b, rest = step.b, (step.bias, step.residual, ACTIVATIONS.index(step.activation), step.y)
    if step.scale is not None:
        return Call("serve_int8_matmul", (step.a, b, step.scale, *rest), [step.y])
    if varies(b):
        return Call("serve_unpacked_matmul", (step.a, b, *rest), [step.y])
    distinct = b[:1] if b.stride(0) == 0 else b
    if b.shape[2] < _FEWEST_PACKED_COLUMNS:
        b = distinct.contiguous().expand(b.shape)
        return Call("serve_unpacked_matmul", (step.a, b, *rest), [step.y])
    panels = constants.packed(distinct).expand(len(b), -1, -1, -1)
    return Call("serve_matmul", (step.a, panels, *rest), [step.y])


def _program(step: Formula) -> tuple[list[Tensor], Tensor]:
    """The distinct inputs, and a row of operation and operands for each distinct term."""
    parts = step.term.parts()
    views = {_identity(x.value): x.value for x in parts if x.operation == "input"}
    # The kernel needs an input, and a step.
    inputs = list(views.values()) or [torch.zeros((), device="cpu").expand(step.y.shape)]
    numbers: dict[Any, int] = {_identity(x): i for i, x in enumerate(inputs)}
    places: dict[Term, int] = {}
    rows: list[tuple[int, ...]] = []
    for part in parts:
        key: Any
        if part.operation == "input":
            key = _identity(part.value)
        elif part.operation == "number":
            key = code_of("number"), int(part.value) if step.in_integers else bits_of(part.value), 0
        else:
            key = code_of(part.operation), places[part.operands[0]], places[part.operands[-1]]
        if key not in numbers:
            numbers[key] = len(inputs) + len(rows)
            rows.append(key)
        places[part] = numbers[key]
    if not step.term.operands:
        rows.append((code_of("identity"), places[step.term], places[step.term]))
    return inputs, torch.tensor(rows, device="cpu")


def _identity(x: Tensor) -> tuple[Any, ...]:
    return x.untyped_storage(), x.storage_offset(), x.stride(), x.dtype


def _formula(step: Formula) -> Iterator[Call]:
    """One call, or one for each index of the axes that the kernel has no room for."""
    inputs, code = _program(step)
    y, *inputs = merged_axes(step.y, *inputs)
    if step.copied is not None and y.dtype == torch.float32 and y.dim() in (2, 3):
        source, target = (x[(None,) * (3 - y.dim())] for x in (inputs[0].mT, y))
        if source.is_contiguous() and target.is_contiguous():
            yield Call("transposed_copy_forward", (source, target), [target])
            return
    rank = 4 if step.in_integers else 5
    for index in itertools.product(*map(range, y.shape[:-rank])):
        to, *given = (x[index][(None,) * (rank - x.dim())] for x in (y, *inputs))
        if step.in_integers:
            yield Call("serve_integers", (given, code, to), [to])
        else:
            to = unexpanded(to)
            yield Call("formula_forward", ([*map(unexpanded, given)], code, to), [to])
