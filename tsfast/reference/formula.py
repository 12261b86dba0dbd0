"""An elementwise formula, one row at a time. `tsfast/runtime/formula.py` describes the rows."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.reference.feed_forward import ACTIVATIONS
from tsfast.reference.precision import promoted, widen
from tsfast.runtime.formula import Row

FUNCTIONS = ACTIVATIONS | {
    name: getattr(torch, name) for name in ("exp", "sin", "cos", "sqrt", "abs", "acos")
}
ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}


def formula(
    inputs: Sequence[Tensor],
    steps: Sequence[Row],
    summed: int = 0,
    dtype: torch.dtype | None = None,
) -> Tensor:
    values: list[Any] = widen(inputs)
    for name, a, b in steps:
        if name in ARITHMETIC:
            values.append(ARITHMETIC[name](values[a], values[b]))
        else:
            values.append(a if name == "number" else FUNCTIONS[name](values[a]))
    axes = [axis for axis in range(values[-1].dim()) if summed >> axis & 1]
    result = values[-1].sum(axes, keepdim=True) if axes else values[-1]
    return result.to(dtype or promoted(*inputs))
