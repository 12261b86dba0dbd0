"""An elementwise formula over tensors that broadcast, in one pass, for `accelerate`'s rules.

Values are numbered: the inputs, then one for each step. A step names an operation and two earlier
values, of which a function reads the first; or it is `("number", value, 0)`.
"""

import functools
import itertools
import json
import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import is_transformed
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Constant, Layout, Strided
from tsfast.ops.linear import runs_in_cpp
from tsfast.reference.feed_forward import ACTIVATIONS

Step = tuple[str, Any, int]

MOST_AXES = 5
FUNCTIONS = ACTIVATIONS | {n: getattr(torch, n) for n in ("exp", "sin", "cos", "sqrt", "abs")}
ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
}
_OPERATIONS = (*FUNCTIONS, *ARITHMETIC, "number")  # csrc/formula.cpp knows them by position


def _by_steps(inputs: Sequence[Tensor], steps: Sequence[Step], summed: int) -> Tensor:
    values: list[Any] = list(inputs)
    for name, a, b in steps:
        if name in ARITHMETIC:
            values.append(ARITHMETIC[name](values[a], values[b]))
        else:
            values.append(a if name == "number" else FUNCTIONS[name](values[a]))
    axes = [axis for axis in range(values[-1].dim()) if summed >> axis & 1]
    return values[-1].sum(axes, keepdim=True) if axes else values[-1]


@functools.lru_cache(1024)
@torch.inference_mode(False)
def _encoded(steps: tuple[Step, ...]) -> tuple[Tensor, str]:
    """For the kernel, where a number is its bits, and for the definition."""
    rows = [
        (_OPERATIONS.index(name), _bits(a) if name == "number" else a, b) for name, a, b in steps
    ]
    return torch.tensor(rows, device="cpu"), json.dumps(steps)


def _bits(number: float) -> int:
    return struct.unpack("I", struct.pack("f", number))[0]


def broadcast_shape(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """For tensors that are not empty. torch's own function takes ten times as long."""
    aligned = itertools.zip_longest(*(x.shape[::-1] for x in tensors), fillvalue=1)
    return tuple(map(max, aligned))[::-1]


@primitive(lambda inputs, _, summed, steps: _by_steps(inputs, json.loads(steps), summed))
def _formula(
    inputs: Strided[list[Tensor]], code: Constant[Tensor], summed: Layout[int], steps: Layout[str]
) -> Tensor:
    """C++ only."""
    shape = broadcast_shape(inputs)
    like = next((x for x in inputs if x.shape == shape), None)
    if like is not None and not summed:
        return torch.empty_like(like)
    return inputs[0].new_empty([1 if summed >> i & 1 else n for i, n in enumerate(shape)])


@planned()
def formula(inputs: Sequence[Tensor], steps: tuple[Step, ...], summed: int = 0) -> Tensor:
    """The last value, summed over the axes whose bits are set in `summed`, which keep a size of 1.

    Every input and every step must lead to that value.
    """
    if is_transformed() or not runs_in_cpp(inputs[0]):
        return _by_steps(inputs, steps, summed)
    code, text = _encoded(steps)
    return _formula("cpu", list(inputs), code, summed, text)
