"""A convolution over time that wraps around, as the usual value embedding has it."""

import math

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends.selection import Unproven, select
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Linear, primitive
from tsfast.ops.linear import dense_linear
from tsfast.reference.precision import is_half


def _rolled(x: Tensor, taps: int) -> Tensor:
    return torch.stack([x.roll(taps // 2 - k, 1) for k in range(taps)], 2)


def _summed(x: Tensor, taps: int) -> Tensor:
    return torch.stack([x[:, :, k].roll(k - taps // 2, 1) for k in range(taps)]).sum(0)


@primitive(_rolled, adjoint=lambda *args: _circular_conv_overlap(*args))  # type: ignore[has-type]
def _circular_conv_windows(x: Linear[Tensor], taps: int) -> Tensor:
    return x.new_empty(x.shape[0], x.shape[1], taps, x.shape[2])


@primitive(_summed, adjoint=_circular_conv_windows)
def _circular_conv_overlap(x: Linear[Tensor], taps: int) -> Tensor:
    return x.new_empty(x.shape[0], x.shape[1], x.shape[3])


@planned(reference.circular_conv)
def circular_conv(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`y[b, t] = Σ_k weight[:, :, k] · x[b, (t + k - K // 2) % L] + bias`, with no transposes.

    Takes x `[B, L, C]`, a `Conv1d`'s weight `[D, C, K]` with K odd, and bias `[D]`. It is one
    matmul, and the taps are spread on whichever side of it is the narrower.
    """
    checks.series("x", x)
    checks.real("weight", weight, ["outputs", x.shape[2], "taps"], x)
    outputs, channels, taps = weight.shape
    if taps % 2 == 0 or taps // 2 > x.shape[1] or outputs == 0:
        raise ValueError(
            f"weight has shape {list(weight.shape)}; it needs an output, and an odd number of taps "
            f"that wrap around the {x.shape[1]} steps at most once"
        )
    checks.optional("bias", bias, [outputs], x)
    # The BLAS is slow on a matmul of one channel's taps into a wide layer.
    backend = select(x, fewest=math.inf if channels == 1 and outputs > 32 else 0)
    # In half precision cuDNN moves fewer bytes, as it stores no windows.
    if backend == "reference" or (type(backend) is Unproven and is_half(x)):
        return reference.circular_conv(x, weight, bias)
    if channels <= outputs:
        windows = _circular_conv_windows(backend, x, taps)
        return dense_linear(windows.flatten(2), weight.mT.flatten(1), bias)
    each = dense_linear(x, weight.flip(2).permute(2, 0, 1).flatten(0, 1))
    y = _circular_conv_overlap(backend, each.unflatten(2, (taps, outputs)), taps)
    return y if bias is None else y + bias.to(y.dtype)
