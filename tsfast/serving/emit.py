"""Writes formulas and matmuls as calls of their kernels."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.ops.formula import code_for
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves
from tsfast.serving.constants import Constants
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.views import merged_axes, unexpanded, varies

_FEWEST_PACKED_COLUMNS = 8  # narrower weights would be mostly padding
_FORMULA_KERNELS = {  # with the number of their axes
    torch.float32: ("formula_forward", 5),
    torch.float64: ("serve_doubles", 4),
    torch.int64: ("serve_integers", 4),
}


def calls_for(step: PlanStep, constants: Constants) -> list[Step]:
    if isinstance(step, Matmul):
        return [_with_axes(_matmul(step, constants), step)]
    return list(_formula(step)) if isinstance(step, Formula) else [step]


def _matmul(step: Matmul, constants: Constants) -> Kernel:
    b, rest = step.b, (step.bias, step.residual, ACTIVATIONS.index(step.activation), step.y)
    if step.packed:
        args = step.a, *step.packed.arguments(), *rest
        return Kernel(f"serve_{step.packed.kind}_matmul", args, written=[step.y])
    if varies(b):
        return Kernel("serve_unpacked_matmul", (step.a, b, *rest), written=[step.y])
    distinct = b[:1] if b.stride(0) == 0 else b
    if b.shape[2] < _FEWEST_PACKED_COLUMNS:
        b = distinct.contiguous().expand(b.shape)
        return Kernel("serve_unpacked_matmul", (step.a, b, *rest), written=[step.y])
    panels = constants.packed(distinct).expand(b.shape[0], -1, -1, -1)
    return Kernel("serve_matmul", (step.a, panels, *rest), written=[step.y])


def _with_axes(call: Kernel, step: Matmul) -> Kernel:
    """Items and rows are independent, and so are columns unless they are a weight's."""
    addends = [x for x in (step.bias, step.residual, step.y) if x is not None]
    shared = leaves(call.args), [step.a, *addends], [step.b, *addends] if varies(step.b) else []
    call.other_axes = [[(x, axis) for x in tensors] for axis, tensors in enumerate(shared)]
    return call


def _identity(x: Tensor) -> tuple[Any, ...]:
    return x.untyped_storage(), x.storage_offset(), x.stride(), x.dtype


def _formula(step: Formula) -> Iterator[Kernel]:
    """One call, or one for each index of the axes that the kernel has no room for."""
    inputs = list({_identity(x): x for x in step.reads()}.values())
    inputs = inputs or [torch.zeros((), device="cpu").expand(step.y.shape)]  # the kernel needs one
    code = code_for(step.term.rows(inputs, _identity), step.computes_in)
    y, *inputs = merged_axes(step.y, *inputs)
    name, rank = _FORMULA_KERNELS[step.computes_in]
    for index in itertools.product(*map(range, y.shape[:-rank])):
        to, *given = (x[index][(None,) * (rank - x.dim())] for x in (y, *inputs))
        if step.computes_in == torch.float32:
            given = [*map(unexpanded, given)]
        yield Kernel(name, (given, code, to), written=[to], items=[to, *given], item_axes=rank)
