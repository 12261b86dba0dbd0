"""TimesNet's Inception block, as one convolution.

Convolution is linear in its kernel, so the kernels are averaged first, without the taps that can
meet only padding. On a CPU a large one is then a matmul in the Fourier domain, in C++.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.backends.precision import operand_dtype
from tsfast.ops.core import checks
from tsfast.ops.core.children import is_unmodified
from tsfast.ops.core.opaque import opaque
from tsfast.ops.core.primitive import Layout, Strided, primitive
from tsfast.ops.linear import runs_in_cpp
from tsfast.reference import inception as plain
from tsfast.reference.precision import in_callers_dtype, in_float32, matmul_dtype

_TRANSFORM = 50  # the time that a point takes through the FFTs, in multiply-adds


def _reach(x: Tensor, weights: Sequence[Tensor], axis: int) -> int:
    """The kernels' radius, less the taps that only meet padding unless the size is symbolic."""
    most = max(weight.shape[axis] for weight in weights) // 2
    return min(most, x.shape[axis] - 1) if type(x.shape[axis]) is int else most


def _as_one(x: Tensor, weights: Sequence[Tensor], bias: Tensor | None) -> Tensor:
    down, across = (_reach(x, weights, axis) for axis in (2, 3))
    padded = (  # or cropped
        F.pad(w, [across - w.shape[3] // 2] * 2 + [down - w.shape[2] // 2] * 2) for w in weights
    )
    return F.conv2d(x, torch.stack([*padded]).mean(0), bias, padding=(down, across))


@primitive(_as_one)
def _inception(
    x: Strided[Tensor], weights: list[Tensor], bias: Tensor | None, dtype: Layout[torch.dtype]
) -> Tensor:
    """C++ only."""
    return x.new_empty(x.shape[0], weights[0].shape[0], *x.shape[2:], dtype=dtype)


def _fourier_pays(x: Tensor, weights: Sequence[Tensor]) -> bool:
    """Compares the multiply-adds of both domains. A symbolic size counts as 32."""
    batch, _, *sizes = (size if type(size) is int else 32 for size in x.shape)
    (outputs, inputs), direct, points = weights[0].shape[:2], batch, 1
    for axis, size in enumerate(sizes, 2):
        reach = _reach(x, weights, axis)
        direct, points = direct * size * (2 * reach + 1), points * (size + reach)
    transforms = _TRANSFORM * (batch * (inputs + outputs) + inputs * outputs)
    return bool(points * (transforms + 2 * batch * inputs * outputs) < direct * inputs * outputs)


@opaque
def inception_conv2d(
    x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor | None]
) -> Tensor:
    """The mean of convolutions with "same" padding, from `[B, C, H, W]` to `[B, D, H, W]`.

    Each weight is `[D, C, odd, odd]`.
    """
    checks.real("x", x, ["batch", weights[0].shape[1], "height", "width"], weights[0])
    outputs, inputs = weights[0].shape[:2]
    for weight, bias in zip(weights, biases, strict=True):
        checks.real("each weight", weight, [outputs, inputs, "rows", "columns"], x)
        if weight.shape[2] * weight.shape[3] % 2 == 0:
            raise ValueError(f"each kernel's sides must be odd, got {list(weight.shape[2:])}")
        checks.optional("each bias", bias, [outputs], x)
    if select(x) == "reference" or x.numel() == 0:
        return plain.inception_conv2d(x, weights, biases)
    given = [bias for bias in biases if bias is not None]
    bias = torch.stack(given).sum(0) / len(weights) if given else None
    if runs_in_cpp(x) and _fourier_pays(x, weights):
        return _inception("cpu", x, list(weights), bias, matmul_dtype(x))
    as_fast = in_float32 if operand_dtype(x) is torch.float32 else in_callers_dtype
    return as_fast(_as_one)(x, weights, bias).to(matmul_dtype(x)).contiguous()


def same_convolutions(convolutions: Sequence[Any]) -> tuple[list[Tensor], list[Any]] | None:
    """The weights and biases of unmodified `nn.Conv2d`s that all keep the size; otherwise None."""
    for conv in convolutions:
        if not is_unmodified(conv, nn.Conv2d) or (conv.groups, conv.padding_mode) != (1, "zeros"):
            return None
        (height, width), plain_steps = conv.kernel_size, conv.stride == conv.dilation == (1, 1)
        keeps_size = conv.padding in ("same", (height // 2, width // 2)) and height * width % 2
        if not (plain_steps and keeps_size):
            return None
    return [conv.weight for conv in convolutions], [conv.bias for conv in convolutions]


class InceptionConv2d(nn.Module):
    """The mean of `num_kernels` convolutions of sizes 1, 3, 5, …, on `[B, C, H, W]`.

    They are the children in `kernels`, as in TimesNet's checkpoints, and run as one.

    Examples:
        >>> ops.InceptionConv2d(16, 32)(torch.randn(8, 16, 4, 24)).shape
        torch.Size([8, 32, 4, 24])
    """

    def __init__(self, in_channels: int, out_channels: int, num_kernels: int = 6) -> None:
        super().__init__()
        checks.positive(in_channels=in_channels, out_channels=out_channels, num_kernels=num_kernels)
        self.kernels = nn.ModuleList()
        for reach in range(num_kernels):
            conv: Any = nn.Conv2d(in_channels, out_channels, 2 * reach + 1, padding=reach)
            nn.init.kaiming_normal_(conv.weight, mode="fan_out")
            nn.init.zeros_(conv.bias)
            self.kernels.append(conv)

    def forward(self, x: Tensor) -> Tensor:
        if fused := same_convolutions(list(self.kernels)):
            return inception_conv2d(x, *fused)
        return torch.stack([conv(x) for conv in self.kernels]).mean(0)
