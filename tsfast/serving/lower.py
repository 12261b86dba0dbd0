"""Turns recorded operators into steps that run in C++. One that has no rule stays torch's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import schema_of
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import NATIVE_DTYPES, Builder, Unsupported, require
from tsfast.serving.operators import movement, pointwise, primitives, reductions, windows
from tsfast.serving.record import Check
from tsfast.serving.views import varies

_RULES = pointwise.RULES | reductions.RULES | movement.RULES | windows.RULES | primitives.RULES


def lowered(calls: Sequence[Step], outputs: Sequence[Tensor]) -> Builder:
    to = Builder([*outputs, *(x for call in calls for x in call.reads())])
    for call in calls:
        before = len(to.steps)
        try:
            _lower(to, call)
        except Unsupported:
            to.steps[before:] = [call]
    return to


def _as_number(x: Tensor) -> Any:
    """torch treats a float64 tensor with no axes like a Python number."""
    return x.item() if x.dtype == torch.float64 and not x.dim() and not varies(x) else x


def _lower(to: Builder, call: Step) -> None:
    if isinstance(call.function, Check):
        return _check(to, call.function, *call.args)
    space, _, name = schema_of(call.function).name.partition("::")
    if space == "tsfast" and name in PRIMITIVES and call.args[0] == "cpu":
        return primitives.call_primitive(to, name, call.args[1:], leaves(call.results))
    name = name.removesuffix("_")
    require(space in ("aten", "tsfast") and name in _RULES and call.writes())
    y, *others = call.writes()
    require(not any(map(to.is_needed, others)) and not leaves(call.kwargs.get("out")))
    require(not (call.written and leaves(call.kwargs)))  # such as `max=`, another `out`
    args = map_leaves(call.args, Tensor, _as_number) if name in pointwise.RULES else call.args
    tensors = [y, *leaves((args, call.kwargs))]
    require(all(x.dtype in NATIVE_DTYPES for x in tensors) or name == "rounded_linear")
    require(all(map(Tensor.numel, [y] if name == "cat" else tensors)))
    return _RULES[name](to, y, *args, **call.kwargs)


def _check(to: Builder, check: Check, x: Tensor, *_: Any) -> None:
    require(check.operator is torch.ops.aten._local_scalar_dense.default)
    require(x.dtype in (torch.bool, torch.int64))
    to.kernel("serve_check", x.as_strided([1], [1]), int(check.wanted), written=(), is_pure=False)
