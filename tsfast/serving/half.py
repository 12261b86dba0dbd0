"""Lowers a model in half precision. Its values stay in float32 between inputs and outputs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.reference.precision import HALVES
from tsfast.runtime.formula import as_term
from tsfast.runtime.program import Step
from tsfast.runtime.trees import map_leaves
from tsfast.serving.builder import Builder, new
from tsfast.serving.hidden import extent
from tsfast.serving.lower import lowered
from tsfast.serving.operators.primitives import small_mlp_as_matmuls
from tsfast.serving.packing import pack
from tsfast.serving.steps import Formula, Matmul
from tsfast.serving.views import unexpanded, varies


def half_dtype(calls: Sequence[Step], inputs: list[Tensor]) -> torch.dtype | None:
    """The half dtype of the weights or inputs. None if such a tensor is viewed as another dtype."""
    tensors = [x for call in calls for x in (*call.reads(), *call.writes())]
    dtypes = {storage_key(x): x.dtype for x in tensors if x.dtype in HALVES}
    if any(dtypes.get(storage_key(x), x.dtype) != x.dtype for x in tensors):
        return None
    given = [*(x for x in tensors if x.dim() and not varies(x)), *inputs]
    return next((x.dtype for x in given if x.dtype in HALVES), None)


def lowered_from_half(
    calls: Sequence[Step], inputs: list[Tensor], outputs: list[Tensor], dtype: torch.dtype
) -> tuple[Builder, list[Tensor]]:
    """The steps, and the outputs that they write. bfloat16 weights keep that type in matmuls."""
    twins: dict[int, Tensor] = {}

    def wide(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return torch.float32 if x in HALVES else x
        if x.dtype not in HALVES:
            return x
        if not varies(x):
            return unexpanded(x).float().expand(x.shape)
        twin = twins.setdefault(storage_key(x), new(extent(x) // x.itemsize))
        return twin.as_strided(x.shape, x.stride(), x.storage_offset())

    calls = [Step(**map_leaves(vars(x), Tensor | torch.dtype, wide)) for x in calls]
    results = [*map(wide, outputs)]
    to = lowered(calls, results)
    ends = [torch.empty_like(x, device="meta") if x.dtype in HALVES else x for x in outputs]
    to.steps[:0] = [Formula(wide(x), as_term(x)) for x in inputs if x.dtype in HALVES]
    to.steps += [Formula(y, as_term(x)) for x, y in zip(results, ends, strict=True) if x is not y]
    if dtype is torch.bfloat16:
        to.steps = [_in_bfloat16(x) for step in to.steps for x in small_mlp_as_matmuls(step, 0)]
    return to, ends


def _in_bfloat16(step: Any) -> Any:
    is_weight = isinstance(step, Matmul) and not varies(step.b) and not step.packed
    if not is_weight or step.b.shape[0] != 1 or min(step.b.shape[1:]) < 16:
        return step
    if not torch.equal(step.b, step.b.bfloat16().float()):  # a part of the model is in float32
        return step
    packed = pack(step.b, "bfloat16", rounds=True)
    return dataclasses.replace(step, b=packed.panels, packed=packed)
