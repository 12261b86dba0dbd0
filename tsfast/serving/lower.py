"""Turns recorded operators into steps that run in C++. One that has no rule stays torch's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import arguments_of, schema_of, storage_key
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import NATIVE_DTYPES, SCALAR_DTYPES, Builder, Unsupported, require
from tsfast.serving.operators import movement, pointwise, primitives, reductions, windows
from tsfast.serving.record import Check
from tsfast.serving.steps import Kernel
from tsfast.serving.views import merged_axes, varies

aten = torch.ops.aten

_RULES: dict[str, Any] = pointwise.RULES | reductions.RULES | movement.RULES
_RULES |= windows.RULES | primitives.RULES
_ON_ANY_SCALARS = {*pointwise.RULES, *movement.RULES, *reductions.ON_ANY_SCALARS}
_ON_ANY_SCALARS.remove("upsample_linear1d")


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


def _as_number(x: Tensor) -> Any:
    """torch treats a float64 tensor with no axes like a Python number."""
    return x.item() if x.dtype == torch.float64 and not x.dim() and not varies(x) else x


def _lower(to: Builder, call: Step, needs_later_results: bool) -> None:
    space, _, name = schema_of(call.function).name.partition("::")
    if space == "tsfast" and name in PRIMITIVES and call.args[0] == "cpu":
        return primitives.call_primitive(to, name, call.args[1:], leaves(call.results))
    name = name.removesuffix("_")
    require(space in ("aten", "tsfast") and call.writes())
    y = call.writes()[0]
    if name in reductions.SORTING and (name not in _RULES or needs_later_results):
        require(not call.written and y.numel())
        given = arguments_of(call.function, call.args, call.kwargs)
        return reductions.sort(to, name, call.writes(), given)
    require(name in _RULES and not needs_later_results and not leaves(call.kwargs.get("out")))
    require(not (call.written and leaves(call.kwargs)))  # such as `max=`, another `out`
    args = call.args
    if name in pointwise.RULES:
        args = [to.number(x) for x in map_leaves(args, Tensor, _as_number)]
    tensors = [y, *leaves((args, call.kwargs))]
    dtypes: tuple[torch.dtype, ...] = SCALAR_DTYPES if name in _ON_ANY_SCALARS else NATIVE_DTYPES
    dtypes += (torch.complex64,) * (name in ("mm", "abs"))
    require(all(x.dtype in dtypes for x in tensors) or name == "rounded_linear")
    require(all(x.numel() for x in ([y] if name == "cat" else tensors)))
    return _RULES[name](to, y, *args, **call.kwargs)


def _check(to: Builder, call: Step, previous: Step | None) -> None:
    """A check of `all` or `any` reads their flags, so that it can be made sample by sample."""
    x, wanted, everywhere = call.args[0], call.function.wanted, True
    require(
        call.function.operator is aten._local_scalar_dense.default and type(wanted) is not float
    )
    if previous and previous.function in (aten.all.default, aten.any.default):
        flags, is_its_result = previous.args[0], storage_key(previous.results) == storage_key(x)
        if is_its_result and flags.dtype == torch.bool and flags.numel():
            x, everywhere = flags, wanted == (previous.function is aten.all.default)
    (x,) = merged_axes(x)
    require(x.dtype in SCALAR_DTYPES and x.dim() <= 4)
    to.steps.append(Kernel("serve_check", (x[(None,) * (4 - x.dim())], int(wanted), everywhere)))
