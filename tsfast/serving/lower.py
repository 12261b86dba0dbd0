"""Turns recorded operators into steps that run in C++. Those without a rule are left to torch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import arguments_of, schema_of, storage_key
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves
from tsfast.serving.builder import SCALAR_DTYPES, Builder, Unsupported, require
from tsfast.serving.operators import movement, pointwise, primitives, reductions, windows
from tsfast.serving.record import Check
from tsfast.serving.steps import Kernel
from tsfast.serving.views import merged_axes

aten = torch.ops.aten

_RULES: dict[str, Any] = pointwise.RULES | reductions.RULES | movement.RULES
_RULES |= windows.RULES | primitives.RULES
_ON_OTHER_DTYPES = "mm", "abs", "rounded_linear"  # complex numbers, and packed weights


def lowered(calls: Sequence[Step], outputs: Sequence[Tensor]) -> Builder:
    to, needed = Builder(), {*map(storage_key, leaves([outputs, *map(Step.reads, calls)]))}
    for previous, call in zip([None, *calls], calls, strict=False):
        before = len(to.steps)
        try:
            if isinstance(call.function, Check):
                _check(to, call, previous)
            else:
                _lower(to, call, any(storage_key(x) in needed for x in call.writes()[1:]))
        except Unsupported:
            to.steps[before:] = [call]
    return to


def _lower(to: Builder, call: Step, needs_later_results: bool) -> None:
    space, _, name = schema_of(call.function).name.partition("::")
    if space == "tsfast" and name in PRIMITIVES and call.args[0] == "cpu":
        return primitives.call_primitive(to, name, call.args[1:], leaves(call.results))
    name, results = name.removesuffix("_"), call.writes()
    require(space in ("aten", "tsfast") and results and results[0].numel())
    require(not (call.written and leaves(call.kwargs)))  # such as `out=`, or the `max=` of `max`
    tensors = [*results[:1], *call.reads()]
    require(name in _ON_OTHER_DTYPES or all(x.dtype in SCALAR_DTYPES for x in tensors))
    require(name == "cat" or all(x.numel() for x in tensors))
    if name in reductions.SORTING and (name not in _RULES or needs_later_results):
        given = arguments_of(call.function, call.args, call.kwargs)
        return reductions.sort(to, name, results, given)
    require(name in _RULES and not needs_later_results)
    return _RULES[name](to, results[0], *call.args, **call.kwargs)


def _check(to: Builder, call: Step, previous: Step | None) -> None:
    """A check of `all` or `any` reads their flags, so that it can be made sample by sample."""
    x, wanted, everywhere = call.args[0], call.function.wanted, True
    reads_a_scalar = call.function.operator is aten._local_scalar_dense.default
    require(reads_a_scalar and type(wanted) is not float)
    if previous and previous.function in (aten.all.default, aten.any.default):
        flags, is_its_result = previous.args[0], storage_key(previous.results) == storage_key(x)
        if is_its_result and flags.dtype == torch.bool and flags.numel():
            x, everywhere = flags, wanted == (previous.function is aten.all.default)
    (x,) = merged_axes(x)
    require(x.dtype in SCALAR_DTYPES and x.dim() <= 4)
    to.steps.append(Kernel("serve_check", (x[(None,) * (4 - x.dim())], int(wanted), everywhere)))
