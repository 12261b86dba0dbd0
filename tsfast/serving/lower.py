"""Turns recorded operators into steps that run in C++. One that has no rule stays torch's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import schema_of, storage_key
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import NATIVE_DTYPES, SCALAR_DTYPES, Builder, Unsupported, require
from tsfast.serving.operators import movement, ordering, pointwise, primitives, reductions, windows
from tsfast.serving.record import Check
from tsfast.serving.steps import Kernel
from tsfast.serving.views import merged_axes, varies

aten = torch.ops.aten

_RULES: dict[str, Any] = pointwise.RULES | reductions.RULES | movement.RULES
_RULES |= windows.RULES | primitives.RULES
_ON_ANY_SCALARS = {*pointwise.RULES, *movement.RULES, *reductions.ON_ANY_SCALARS}
_ON_ANY_SCALARS.remove("upsample_linear1d")


def lowered(calls: Sequence[Step], outputs: Sequence[Tensor]) -> Builder:
    to = Builder([*outputs, *(x for call in calls for x in call.reads())])
    for previous, call in zip([None, *calls], calls, strict=False):
        before = len(to.steps)
        try:
            _check(to, call, previous) if isinstance(call.function, Check) else _lower(to, call)
        except Unsupported:
            to.steps[before:] = [call]
    return to


def _as_number(x: Tensor) -> Any:
    """torch treats a float64 tensor with no axes like a Python number."""
    return x.item() if x.dtype == torch.float64 and not x.dim() and not varies(x) else x


def _lower(to: Builder, call: Step) -> None:
    space, _, name = schema_of(call.function).name.partition("::")
    if space == "tsfast" and name in PRIMITIVES and call.args[0] == "cpu":
        return primitives.call_primitive(to, name, call.args[1:], leaves(call.results))
    name = name.removesuffix("_")
    require(space in ("aten", "tsfast") and call.writes())
    y, *others = call.writes()
    if name in ordering.RULES and (name not in _RULES or any(map(to.is_needed, others))):
        require(not call.written and call.args[0].dtype in SCALAR_DTYPES and call.args[0].dim())
        require(y.numel())
        return ordering.RULES[name](to, y, *others, *call.args, **call.kwargs)
    require(name in _RULES)
    require(not any(map(to.is_needed, others)) and not leaves(call.kwargs.get("out")))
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
        flags = previous.args[0]
        if (
            storage_key(previous.results) == storage_key(x)
            and flags.dtype == torch.bool
            and flags.numel()
        ):
            x, everywhere = flags, wanted == (previous.function is aten.all.default)
    (x,) = merged_axes(x)
    require(x.dtype in SCALAR_DTYPES and x.dim() <= 4)
    x = x[(None,) * (4 - x.dim())]
    check = Kernel("serve_check", (x, int(wanted), everywhere), items=[x], item_axes=4)
    check.needs_one_part = not everywhere
    to.steps.append(check)
