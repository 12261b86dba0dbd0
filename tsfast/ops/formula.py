"""An elementwise formula over tensors that broadcast, in one pass, for `accelerate`'s rules.

`tsfast/runtime/formula.py` describes the rows that are its `steps`.
"""

import ctypes
import functools
import itertools
import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import is_transformed, without_own_modes
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Constant, Layout, Strided, primitive
from tsfast.ops.linear import runs_in_cpp
from tsfast.reference.formula import formula as _by_steps
from tsfast.reference.precision import promoted
from tsfast.runtime.formula import Row

MOST_AXES = 5


@functools.lru_cache(1024)
@torch.inference_mode(False)
def _kept_code(text: str) -> Tensor:
    with without_own_modes():  # the tensor outlives any recording of this call
        return code_for(json.loads(text))


def code_for(rows: Sequence[Row], dtype: torch.dtype = torch.float32) -> Tensor:
    """As csrc/ops/formula_functions.h reads them: a name is a number in base 36."""
    encode: Any = {torch.float32: _bits_of, torch.float64: _wide_bits_of, torch.int64: int}[dtype]
    table = [(int(name, 36), encode(a) if name == "number" else a, b) for name, a, b in rows]
    return torch.tensor(table, device="cpu")


def _bits_of(number: float) -> int:
    """Of the nearest float32, which may be infinite."""
    return ctypes.c_uint32.from_buffer(ctypes.c_float(number)).value


def _wide_bits_of(number: float) -> int:
    return ctypes.c_int64.from_buffer(ctypes.c_double(number)).value


def broadcast_shape(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """For tensors that are not empty. torch's own function takes ten times as long."""
    aligned = itertools.zip_longest(*(x.shape[::-1] for x in tensors), fillvalue=1)
    return tuple(map(max, aligned))[::-1]


@primitive(lambda inputs, summed, steps: _by_steps(inputs, json.loads(steps), summed))
def _formula(
    inputs: Strided[list[Tensor]], code: Constant[Tensor], summed: Layout[int], steps: Layout[str],
    dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """C++ only."""
    shape = broadcast_shape(inputs)
    like = next((x for x in inputs if x.shape == shape), None)
    if like is not None and not summed:
        return torch.empty_like(like, dtype=dtype)
    sizes = [1 if summed >> i & 1 else n for i, n in enumerate(shape)]
    return inputs[0].new_empty(sizes, dtype=dtype)


@planned()
def formula(
    inputs: Sequence[Tensor],
    steps: tuple[Row, ...],
    summed: int = 0,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The last value, summed over the axes whose bits are set in `summed`, which keep a size of 1.

    Every input and every step must lead to that value. It is computed in float32 and rounded once,
    to `dtype` or else to that of the inputs together.
    """
    dtype = dtype or promoted(*inputs)
    stays_in_torch = torch.compiler.is_compiling() or is_transformed()  # Inductor fuses it itself
    if stays_in_torch or not all(runs_in_cpp(x) and x.numel() for x in inputs):
        return _by_steps(inputs, steps, summed, dtype)
    text = json.dumps(steps)
    return _formula("cpu", list(inputs), _kept_code(text), summed, text, dtype)
