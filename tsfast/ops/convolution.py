"""Depthwise and grouped convolutions. The kernels are C++, and a GPU runs cuDNN."""

from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends.selection import has_cpu_kernel
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Strided, primitive
from tsfast.ops.linear import MOST_WEIGHTS, convolve
from tsfast.reference.precision import matmul_dtype


def _definition(
    x: Tensor, weight: Tensor, bias: Any, stride: int, dilation: int, before: int, after: int
) -> Tensor:
    return reference.grouped_conv(x.mT, weight[:, None], bias, stride, (before, after), dilation).mT


@primitive(_definition)
def _grouped_conv(
    x: Strided[Tensor], weight: Tensor, bias: Tensor | None, stride: int, dilation: int,
    before: int, after: int, dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """C++ only. x is `[B, L, C]`, and the result has the same innermost axis."""
    batch, length, channels = x.shape
    steps = (before + length + after - (weight.shape[1] - 1) * dilation - 1) // stride + 1
    order = (0, 1, 2) if x.stride(2) < x.stride(1) else (0, 2, 1)
    return torch.empty_permuted((batch, steps, channels), order, dtype=dtype, device=x.device)


def has_kernel(channels: int, weight_shape: Any, stride: int) -> bool:
    outputs, width, taps = weight_shape
    is_depthwise = width == 1 and outputs == channels
    return is_depthwise or (
        stride == 1 and outputs * width * taps <= MOST_WEIGHTS * (channels // width)
    )


@planned(reference.grouped_conv)
def grouped_conv(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1,
    padding: int | tuple[int, int] = 0, dilation: int = 1,
) -> Tensor:  # fmt: skip
    """`F.conv1d` with as many groups as the weight's shape implies, depthwise included.

    Takes x `[B, C, L]`, weight `[O, C / groups, taps]` and bias `[O]`. A pair for `padding` gives
    the zeros before and after, so `(dilation · (taps - 1), 0)` is causal. It falls back to torch
    for a stride unless it is depthwise, and for over 32,768 weights in a group.
    """
    checks.real("x", x, ["batch", "channels", "length"])
    checks.real("weight", weight, ["outputs", "channels / groups", "taps"], x)
    (_, channels, length), (outputs, width, taps) = x.shape, weight.shape
    checks.optional("bias", bias, [outputs], x)
    before, after = checks.pair("padding", padding)
    checks.positive(stride=stride, dilation=dilation, **{"padding + 1": min(before, after) + 1})
    if not channels or not weight.numel() or channels % width or outputs % (channels // width):
        raise ValueError(
            f"weight has shape {list(weight.shape)}, which does not split x's {channels} channels "
            "and its own outputs into equal groups"
        )
    if not length or before + length + after <= (taps - 1) * dilation:
        raise ValueError(f"x has {length} steps, too few for {taps} taps at dilation {dilation}")
    if not (has_cpu_kernel(x) and has_kernel(channels, weight.shape, stride)):
        return reference.grouped_conv(x, weight, bias, stride, padding, dilation)
    if width == 1 and outputs == channels:
        options = stride, dilation, before, after, matmul_dtype(x)
        return _grouped_conv("cpu", x.mT, weight.flatten(1), bias, *options).mT
    return convolve(x, weight, bias, dilation, (before, after))
