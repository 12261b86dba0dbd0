"""Linear layers along any axis, and small convolutions, for other ops and `accelerate`'s rules.

The C++ kernels serve small weights, with the tensors where they lie, large ones on CPUs where
torch's BLAS is slow, and half precision. Every other call goes to torch.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.backends import native, select
from tsfast.backends.precision import operand_dtype
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Bias, Layout, Weight, primitive
from tsfast.ops.transpose import dense
from tsfast.reference.convolution import grouped_conv
from tsfast.reference.linear import linear as plain_linear
from tsfast.reference.linear import two_layers
from tsfast.reference.precision import HALVES, matmul_dtype

MOST_WEIGHTS = 1 << 15  # beyond these the BLAS gains more than its copies cost
# Where rows are contiguous, the BLAS is slow only on very many rows with a very short side.
_FEWEST_ROWS, _SHORT_SIDE, _LONG_SIDE = 2048, 8, 32
FEWEST_LARGE, _FEWEST_WIDE = 1 << 22, 1 << 16  # multiply-adds
_FEWEST_WIDE_ROWS, _SHORTEST_WIDE_SIDE = 4, 16
# A thin layer on many rows is bound by memory, and the BLAS makes more passes over its result.
_THIN_SIDE, _FEWEST_THIN_VALUES = 32, 3 << 19
_FEWEST_FOR_AMX = 1 << 24  # multiply-adds that repay oneDNN's call and the casts before it
_REALS = (torch.float32, *HALVES)


def runs_in_cpp(x: Tensor) -> bool:
    return x.dtype in _REALS and select(x) == "cpu"


def place_in_memory(x: Tensor) -> int | None:
    """The position of the last axis that would make x contiguous, if there is one."""
    if x.is_contiguous():
        return x.dim() - 1
    return next((i for i in range(x.dim() - 1) if x.movedim(-1, i).is_contiguous()), None)


def along_middle(x: Tensor, place: int, function: Callable[[Tensor], Tensor]) -> Tensor:
    """`function(x)` with x as `[outer, width, inner]`, by its `place_in_memory`."""
    outer, inner = x.shape[:place], x.shape[place:-1]
    x = x.movedim(-1, place) if inner else x
    if (place, len(inner)) == (1, 1):
        return function(x).mT
    y = function(x.view(-1, x.shape[place], math.prod(inner)))
    y = y.view(*outer, y.shape[1], *inner)
    return y.movedim(place, -1) if inner else y


@primitive(grouped_conv)
def _narrow_linear(
    x: Tensor, weight: Weight[Tensor], bias: Bias[Tensor | None], dilation: int,
    dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """C++ only."""
    length = x.shape[2] - (weight.shape[2] - 1) * dilation
    return x.new_empty(x.shape[0], weight.shape[0], length, dtype=dtype)


def is_narrow(weight_shape: Any, rows: int) -> bool:
    short = min(weight_shape) <= _SHORT_SIDE and max(weight_shape) <= _LONG_SIDE
    return short and rows >= _FEWEST_ROWS


@primitive(plain_linear)
def _wide_linear(
    x: Tensor, weight: Weight[Tensor], bias: Bias[Tensor | None], may_round: bool,
    dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """C++ only."""
    return x.new_empty(x.shape[0], weight.shape[0], dtype=dtype)


def is_wide(weight_shape: Any, rows: int, dtype: torch.dtype) -> bool:
    """Whether `wide_linear` is faster than torch's matmul in this dtype."""
    work = rows * math.prod(weight_shape)
    if dtype in HALVES:
        has_better_dots = native.has_bfloat16_dots() and not native.OUTRUNS_BLAS  # Intel's or ARM's
        return not (dtype is torch.bfloat16 and has_better_dots and work >= _FEWEST_FOR_AMX)
    if rows < _FEWEST_WIDE_ROWS or min(weight_shape) < _SHORTEST_WIDE_SIDE:
        return False
    is_thin = min(weight_shape) <= _THIN_SIDE and rows * sum(weight_shape) >= _FEWEST_THIN_VALUES
    return native.BLAS_IS_GENERIC if is_thin else native.OUTRUNS_BLAS and work >= _FEWEST_WIDE


@planned()
def wide_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear` by tsfast's own matmul."""
    dtype = matmul_dtype(x)
    mixes = weight.dtype is x.dtype or (weight.dtype in _REALS and dtype in HALVES)
    fits = mixes and x.shape[-1] == weight.shape[1] and x.numel() and weight.numel()
    if not (fits and runs_in_cpp(x)):  # then torch says what is wrong
        return plain_linear(x, weight, bias)
    if x.requires_grad and not weight.requires_grad:  # saved as autocast would save it
        weight = weight.to(dtype)
    rows, may_round = dense(x).view(-1, x.shape[-1]), operand_dtype(x) is torch.bfloat16
    y = _wide_linear("cpu", rows, weight, bias, may_round, dtype)
    return y.view(*x.shape[:-1], weight.shape[0])


def dense_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear` by the faster matmul. The result is contiguous."""
    if runs_in_cpp(x) and is_wide(weight.shape, math.prod(x.shape[:-1]), matmul_dtype(x)):
        return wide_linear(x, weight, bias)
    return plain_linear(dense(x), weight, bias)


@planned()
def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`, whose result may be laid out as x is."""
    if weight.numel() <= MOST_WEIGHTS and runs_in_cpp(x):
        place = place_in_memory(x)
        if place is not None and (
            place < x.dim() - 1 or is_narrow(weight.shape, x.numel() // x.shape[-1])
        ):
            arguments = weight[..., None], bias, 1, matmul_dtype(x)
            return along_middle(x, place, lambda x: _narrow_linear("cpu", x, *arguments))
    return dense_linear(x, weight, bias)


@planned()
def convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None, dilation: int, padding: int | tuple[int, int]
) -> Tensor:
    """`F.conv1d` with no stride, and the groups that the weight's shape implies."""
    if not runs_in_cpp(x):
        return grouped_conv(x, weight, bias, 1, padding, dilation)
    ends = checks.pair("padding", padding)
    padded = F.pad(x, ends) if any(ends) else dense(x)
    return _narrow_linear("cpu", padded, weight, bias, dilation, matmul_dtype(x))


@primitive(two_layers)
def _decomposed_linear(
    x: Tensor, w1: Weight[Tensor], b1: Bias[Tensor | None], w2: Weight[Tensor],
    b2: Bias[Tensor | None], window: int, dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """C++ only."""
    return x.new_empty(x.shape[0], x.shape[2], w1.shape[0], dtype=dtype)


@planned()
def decomposed_linear(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, window: int
) -> Tensor:
    """From `[B, L, C]` to `[B, C, H]`: a layer over the seasonal part, plus one over the trend."""
    if runs_in_cpp(x):
        return _decomposed_linear("cpu", x, w1, b1, w2, b2, window, matmul_dtype(x))
    return two_layers(x, w1, b1, w2, b2, window)
