"""TFDNet's encoder: STFT, a kernel over frames, a feed-forward over bins, and back."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, fusable, is_unmodified, parameters_of
from tsfast.ops.core.layout import as_pairs
from tsfast.ops.core.planned import planned, shared
from tsfast.ops.stft import check_invertible, frame_count, hop_for
from tsfast.ops.time_frequency_plan import KERNELS, Choice, plan
from tsfast.ops.time_frequency_scale import encode_scale, plain_scale, weight_shapes


def _complex_weight(*shape: int) -> nn.Parameter:
    nn.init.xavier_normal_(weight := torch.empty(shape, dtype=torch.complex64))
    return nn.Parameter(as_pairs(weight).clone())


@fusable
class _Scale(nn.Module):
    """One window size. Its weights are the kernel's, then the feed-forward's."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__()
        self.names = tuple(shapes)
        for name, shape in shapes.items():
            self.register_parameter(name, _complex_weight(*shape))

    def weights(self) -> list[Any]:
        return parameters_of(self, *self.names)

    def forward(self, x: Tensor, kind: str, *rest: Any) -> Tensor:
        """`encode_scale` on these weights."""
        return encode_scale(x, kind, self.weights(), *rest)


class TimeFrequencyEncoder(Drops):
    """`layer(x)` maps `[B, L, C]` to the same: for each window size an STFT, the kernel, and
    `frequency_feed_forward`, summed with learned gains. `layer(x, total)` adds total as well.

    Args:
        channels: may be None, for any number, unless the kernel is "individual".
        n_fft: one window size, or several.
        kernel: "shared" (`bin_matmul`), "individual" (`lowrank_bin_matmul`, of `rank`, by default
            `min(channels, 64)`) or "gated" (`gated_bin_matmul`, of `num_kernels`).
        dropout: the rate on each scale's result, and on the gates.
        hop: by default half of each window.

    Examples:
        >>> layer = ops.TimeFrequencyEncoder(seq_len=96, channels=7, kernel="gated")
        >>> layer(torch.randn(8, 96, 7)).shape
        torch.Size([8, 96, 7])
    """

    def __init__(
        self,
        seq_len: int,
        channels: int | None,
        n_fft: int | Sequence[int] = (8, 16, 32),
        kernel: str = "shared",
        rank: int | None = None,
        num_kernels: int = 4,
        dropout: float = 0.0,
        hop: int | None = None,
    ) -> None:
        super().__init__()
        checks.choice("kernel", kernel, KERNELS)
        checks.positive(seq_len=seq_len, num_kernels=num_kernels)
        if channels is not None or kernel == "individual":
            checks.positive(channels=channels)
        self.rank = 0
        if channels and kernel == "individual":
            self.rank = min(channels, 64) if rank is None else rank
            checks.positive(rank=self.rank)
        self.n_fft = tuple(n_fft) if isinstance(n_fft, Sequence) else (n_fft,)
        if not self.n_fft:
            raise ValueError("n_fft needs at least one window size")
        self.seq_len, self.channels, self.kernel, self.dropout = seq_len, channels, kernel, dropout
        self.framings, self.scales = [], nn.ModuleList()
        for size in self.n_fft:
            step = hop_for(size, hop)
            bins, frames = size // 2 + 1, frame_count(seq_len, size, step)
            check_invertible(frames, seq_len, size, step)
            self.framings.append((size, step, frames))
            shapes = weight_shapes(kernel, channels, self.rank or num_kernels, bins, frames)
            self.scales.append(_Scale(shapes))
        count = len(self.n_fft)
        gains = torch.empty(count).uniform_(-(count**-0.5), count**-0.5)
        self.gains = nn.Parameter(gains) if count > 1 else None

    def forward(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        scales, p = self._scales(), self.rate()
        (gains,) = parameters_of(self, "gains")
        arguments = x, total, gains, (self.seq_len, self.channels), self.kernel, self.framings
        if p is not None and all(is_unmodified(scale, _Scale) for scale in scales):
            return _encoder(*arguments, [scale.weights() for scale in scales], p)
        return _summed(_call_scale, *arguments, scales, self.drop if p is None else p)

    def plan(self, x: Tensor, scale: int = 0) -> Choice:
        """The path that one of the scales would take for this input, and the reason."""
        weights, p = self._scales()[scale].weights(), self.rate()
        return plan(x, self.kernel, weights, self.drop if p is None else p)

    def _scales(self) -> list[Any]:
        own: Any = self._modules["scales"]  # a ModuleList's own iteration is slow
        return [*own._modules.values()]

    def extra_repr(self) -> str:
        return f"{self.seq_len}, {self.channels}, n_fft={self.n_fft}, kernel={self.kernel!r}"


def _call_scale(x: Tensor, kind: str, scale: nn.Module, *rest: Any) -> Tensor:
    return scale(x, kind, *rest)


def _summed(
    encode: Callable[..., Tensor], x: Tensor, total: Any, gains: Any, sizes: Any, kind: str,
    framings: Sequence[Any], scales: Sequence[Any], p: Any,
) -> Tensor:  # fmt: skip
    """`encode` takes the arguments of `encode_scale`, with one of `scales` for the weights."""
    seq_len, channels = sizes
    checks.series("x", x, seq_len, channels or "channels")
    checks.optional("total", total, x.shape, x)
    x, each_gain = shared(x), [None] if gains is None else gains.unbind()
    for scale, (n_fft, hop, _), gain in zip(scales, framings, each_gain, strict=True):
        total = encode(x, kind, scale, n_fft, hop, p, gain, total)
    return total


@planned(functools.partial(_summed, plain_scale))
def _encoder(*arguments: Any) -> Tensor:
    return _summed(encode_scale, *arguments)
