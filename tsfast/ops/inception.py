"""TimesNet's Inception block, as one convolution.

Convolution is linear in its kernel, so the kernels are averaged first, without the taps that can
meet only padding. A large one is then a product in the Fourier domain. Both transforms are small
real matrices, and each complex product is three real ones, so the BLAS does all of it.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from tsfast.backends import select
from tsfast.backends.tables import kept
from tsfast.host.private import is_transformed
from tsfast.ops import checks
from tsfast.ops.stock import is_stock
from tsfast.ops.transpose import dense
from tsfast.reference import inception as plain
from tsfast.reference.precision import in_float32

_FOURIER_PENALTY = 0.6  # for a multiply-add; a convolution with a wide kernel is the slower
_FEWEST_RECOMPUTED = 1 << 16  # a spectrum is three times its input, so backward forms it again


def _waves(length: int, reach: int, bins: int, part: str) -> tuple[Tensor, Tensor]:
    """`[bins, places]` real and imaginary parts, for a circle of `length + reach` points."""
    places = torch.arange(reach, -reach - 1, -1) if part == "kernel" else torch.arange(length)
    angle = (torch.arange(bins)[:, None] * places).double() * (2 * torch.pi / (length + reach))
    return angle.cos(), -angle.sin()


@kept
def _along(length: int, device: torch.device, reach: int, part: str) -> Tensor:
    """The real DFT along the long axis, `[(re, im) · bins, places]`, or its inverse's transpose."""
    size = length + reach
    re, im = _waves(length, reach, size // 2 + 1, part)
    if part == "result":
        counts = (2 - (2 * torch.arange(len(re)) % size == 0).double())[:, None] / size
        re, im = re * counts, im * counts
    return torch.cat([re, im]).to(device, torch.float32)


@kept
def _across(length: int, device: torch.device, reach: int, part: str) -> Tensor:
    """The complex DFT along the short axis into three planes: `[3 · bins, places · (re, im)]`.

    With k = (c·(a + b), a·(d - c), b·(c + d)), (a + ib)(c + id) is k₀ - k₂ + i(k₀ + k₁).
    """
    re, im = _waves(length, reach, length + reach, part)
    a, b = torch.stack([re, -im], 2).flatten(1), torch.stack([im, re], 2).flatten(1)
    planes = {"input": (a + b, a, b), "kernel": (a, b - a, a + b), "result": (a + b, b, -a)}[part]
    return (torch.cat(planes) / (length + reach if part == "result" else 1)).to(
        device, torch.float32
    )


def _by_fourier(x: Tensor, kernel: Tensor) -> Tensor:
    """From `[short, long, B, C]` and `[taps, taps, C, D]` to `[short, long, B, D]`."""
    short, long, batch, _ = x.shape
    reaches = kernel.shape[0] // 2, kernel.shape[1] // 2

    def matrices(part: str) -> tuple[Tensor, Tensor]:
        along = _along(long, x.device, reaches[1], part)
        return along, _across(short, x.device, reaches[0], part)

    def spectrum(values: Tensor, part: str) -> Tensor:
        along, across = matrices(part)
        half = torch.bmm(along.expand(len(values), -1, -1), values.flatten(2))
        return (across @ half.view(2 * len(values), -1)).view(-1, *values.shape[2:])

    def multiplied(x: Tensor, kernel: Tensor) -> Tensor:
        return torch.bmm(spectrum(x, "input"), spectrum(kernel, "kernel"))

    along, across = matrices("result")
    if x.numel() >= _FEWEST_RECOMPUTED and torch.is_grad_enabled() and not is_transformed():
        product = checkpoint(multiplied, x, kernel, use_reentrant=False, preserve_rng_state=False)
    else:
        product = multiplied(x, kernel)
    half = (across.T @ product.view(len(across), -1)).view(short, len(along), -1)
    return torch.bmm(along.T.expand(short, -1, -1), half).view(short, long, batch, -1)


def _fourier_pays(x: Tensor, kernel: Tensor) -> bool:
    (batch, channels), (outputs, _, *taps) = x.shape[:2], kernel.shape
    (short, few), (long, many) = sorted(zip(x.shape[2:], taps, strict=True))
    bins, planes = (long + many // 2) // 2 + 1, 3 * (short + few // 2)

    def transform(rows: int, columns: int) -> int:
        return 2 * bins * rows * (columns + planes)

    fourier = batch * (channels + outputs) * transform(short, long)
    fourier += channels * outputs * (transform(few, many) + batch * bins * planes)
    return _FOURIER_PENALTY * fourier < x.numel() * outputs * few * many


def _merged(weights: Sequence[Tensor], height: int, width: int) -> Tensor:
    """The kernels' sum, within the taps that can reach a value."""
    total = None
    for weight in sorted(weights, key=lambda weight: weight.shape[2] * weight.shape[3]):
        rows, columns = (
            max(0, weight.shape[2 + i] // 2 + 1 - n) for i, n in enumerate((height, width))
        )
        weight = F.pad(weight, (-columns, -columns, -rows, -rows)) if rows or columns else weight
        if total is not None:
            size = [max(total.shape[i], weight.shape[i]) for i in (2, 3)]
            weight = _centred(total, *size) + _centred(weight, *size)
        total = weight
    assert total is not None
    return total


def _centred(weight: Tensor, height: int, width: int) -> Tensor:
    rows, columns = (height - weight.shape[2]) // 2, (width - weight.shape[3]) // 2
    return F.pad(weight, (columns, columns, rows, rows)) if rows or columns else weight


@in_float32
def inception_conv2d(
    x: Tensor, weights: Sequence[Tensor], biases: Sequence[Tensor | None]
) -> Tensor:
    """The mean of convolutions with "same" padding, from `[B, C, H, W]` to `[B, D, H, W]`.

    Each weight is `[D, C, odd, odd]`.
    """
    checks.real("x", x, ["batch", weights[0].shape[1], "height", "width"], weights[0])
    if select(x) == "reference" or x.numel() == 0:
        return plain.inception_conv2d(x, weights, biases)
    sized = all(type(size) is int for size in x.shape)  # a traced size may stand for any
    kernel = _merged(weights, *(x.shape[2:] if sized else (2**31, 2**31))) / len(weights)
    given = [bias for bias in biases if bias is not None]
    bias = torch.stack(given).sum(0) / len(weights) if given else None
    if not sized or not _fourier_pays(x, kernel):
        x = dense(x.movedim(1, 3)).movedim(3, 1) if sized else x
        return dense(F.conv2d(x, kernel, bias, padding=[n // 2 for n in kernel.shape[2:]]))
    axes = (0, 1, 2, 3) if x.shape[2] <= x.shape[3] else (1, 0, 2, 3)
    x, kernel = dense(x.permute(2, 3, 0, 1)), dense(kernel.permute(2, 3, 1, 0))
    y = _by_fourier(x.permute(axes), kernel.permute(axes)).permute(axes)
    y = dense(dense(y).permute(2, 3, 0, 1))
    return y if bias is None else y + bias[:, None, None]


def same_convolutions(convolutions: Sequence[Any]) -> tuple[list[Tensor], list[Any]] | None:
    """The weights and biases of stock `nn.Conv2d`s that all keep the size; otherwise None."""
    for conv in convolutions:
        if not is_stock(conv, nn.Conv2d) or (conv.groups, conv.padding_mode) != (1, "zeros"):
            return None
        (height, width), plain_steps = conv.kernel_size, conv.stride == conv.dilation == (1, 1)
        keeps_size = conv.padding in ("same", (height // 2, width // 2)) and height * width % 2
        if not (plain_steps and keeps_size):
            return None
    return [conv.weight for conv in convolutions], [conv.bias for conv in convolutions]


class InceptionConv2d(nn.Module):
    """The mean of `num_kernels` convolutions of sizes 1, 3, 5, …, on `[B, C, H, W]`.

    They are the children in `kernels`, as in TimesNet's checkpoints, and run as one.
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
