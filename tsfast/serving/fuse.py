"""Merges elementwise steps into one formula, and lets steps read past a copy."""

import functools
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.runtime.formula import Term
from tsfast.runtime.trees import map_leaves
from tsfast.serving.flow import Flow
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.views import place_of, same_view

_MOST_PARTS = 48  # of a formula, so that a block of all its values stays in L1 or L2


def _uncopied(x: Any, flow: Flow, dense: bool = False) -> Any:
    """x as a view of the tensor that it was copied from, if its rows have the same stride there."""
    step = flow.producer(x) if isinstance(x, Tensor) and x.dim() and x.numel() else None
    if not (isinstance(step, Formula) and step.term.operation == "input"):
        return x
    rounds = x.dtype == torch.int64 and step.computes_in != x.dtype  # a fused `x.float().long()`
    is_copy = step.term.value.dtype == x.dtype and not rounds
    found = same_view(x, step.y, step.term.value) if is_copy else None
    if found is None or (x.shape[-1] != 1 and found.stride(-1) != x.stride(-1)):
        return x
    return x if dense and not found.is_contiguous() else found


def skip_copies(step: PlanStep, flow: Flow) -> PlanStep:
    if isinstance(step, Formula):
        return replace(step, term=step.term.with_inputs(lambda x: _uncopied(x, flow)))
    if isinstance(step, Matmul):
        return replace(step, a=_uncopied(step.a, flow), residual=_uncopied(step.residual, flow))
    if not isinstance(step, Kernel):
        return step
    wants_dense = native.dense_parameters(native.cpu_kernels()[step.function])
    count = len(step.args) - len(step.written)  # its outputs come last
    inputs = [
        map_leaves(x, Tensor, functools.partial(_uncopied, flow=flow, dense=dense))
        for x, dense in zip(step.args[:count], wants_dense, strict=False)
    ]
    return replace(step, args=(*inputs, *step.written))


def _term_for(x: Tensor, reader: Formula, flow: Flow) -> Term | Tensor:
    """The term that computes x, if it can be inlined without repeating work. Otherwise x."""
    step = flow.private_producer(x)
    if not isinstance(step, Formula) or step.computes_in != reader.computes_in:
        return x
    views = {id(y): same_view(x, step.y, y) for y in (step.y, *step.reads())}
    rounds = step.y.dtype not in (step.computes_in, torch.bool)
    if rounds or any(view is None for view in views.values()):
        return x
    return step.term.with_inputs(lambda y: views[id(y)])


def fuse_formulas(step: PlanStep, flow: Flow) -> PlanStep | None:
    if not isinstance(step, Formula):
        return None
    inputs = {place_of(x): x for x in step.reads()}
    terms = {place: _term_for(x, step, flow) for place, x in inputs.items()}
    term = step.term.with_inputs(lambda x: terms[place_of(x)])
    return replace(step, term=term) if len(term.parts()) <= _MOST_PARTS else None
