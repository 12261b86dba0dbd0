"""TFDNet's encoder: STFT, a kernel over frames, a feed-forward over bins, and back."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.host.private import is_exporting
from tsfast.ops.bins import allows_bfloat16
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, fusable, is_unmodified, parameters_of
from tsfast.ops.core.layout import as_pairs, time_last
from tsfast.ops.core.planned import planned, shared
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Constant
from tsfast.ops.stft import check_invertible, frame_count, hop_for
from tsfast.ops.time_frequency_plan import KERNELS, Choice, Path, plan
from tsfast.ops.time_frequency_scale import encode_scale, plain_scale, problem_of


def _definition(*inputs: Any) -> Tensor:
    x, weights, gains, total, scales, rank, _ = inputs
    each, kind = len(weights) // scales, "individual" if rank else "shared"
    for i in range(scales):
        own, gain = weights[i * each : (i + 1) * each], None if gains is None else gains[i]
        hop = own[-1].shape[0] - 1
        total = plain_scale(x, kind, own, 2 * hop, hop, 0.0, gain, total)
    return total


@primitive(_definition)
def _time_frequency_encoder(
    x: Tensor, weights: list[Tensor], gains: Constant[Tensor | None],
    total: Constant[Tensor | None], scales: int, rank: int, bfloat16: bool,
) -> Tensor:  # fmt: skip
    """The whole encoder in one C++ call. It has no backward, and serves only under `no_grad`."""
    return time_last(x, *x.shape)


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
        return [*parameters_of(self, *self.names)]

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
            matrices = (bins, frames, frames)
            shapes: Any = {
                "shared": {"weight": matrices},
                "individual": {"mix": (channels, self.rank), "basis": (self.rank, *matrices)},
                "gated": {"weight": (num_kernels, *matrices), "gate": (num_kernels, bins, frames)},
            }[kernel]
            self.scales.append(_Scale(shapes | {"ffn_weight": (bins, bins), "ffn_bias": (bins, 1)}))
        count = len(self.n_fft)
        gains = torch.empty(count).uniform_(-(count**-0.5), count**-0.5)
        self.gains = nn.Parameter(gains) if count > 1 else None
        self.has_single_call = kernel != "gated" and all(s == 2 * h for s, h, _ in self.framings)

    def forward(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        scales, p, (gains,) = self._scales(), self.rate(), parameters_of(self, "gains")
        sizes = self.seq_len, self.channels or "channels"
        if p is None or not all(is_unmodified(scale, _Scale) for scale in scales):
            return _by_scales(
                x,
                total,
                gains,
                sizes,
                scales,
                self.kernel,
                self.framings,
                self.drop if p is None else p,
            )
        weights = [scale.weights() for scale in scales]
        rank = self.rank if self.has_single_call else None
        return _encoder(x, total, gains, sizes, weights, self.kernel, self.framings, p, rank)

    def plan(self, x: Tensor, scale: int = 0) -> Choice:
        """The path that one of the scales would take for this input, and the reason."""
        scales = self._scales()
        p, (n_fft, hop, _) = self.rate(), self.framings[scale]
        first = scales[scale].weights()[0]
        return plan(
            problem_of(x, self.kernel, first, n_fft, hop),
            "reference" if p is None else select(x),
            drops=p != 0,
            exporting=is_exporting(),
            all_at_once=self._runs_together(scales),
        )

    def _runs_together(self, scales: list[Any]) -> bool:
        possible = self.has_single_call and not torch.is_grad_enabled()
        return possible and all(map(is_unmodified, scales, [_Scale] * len(scales)))

    def _scales(self) -> list[Any]:
        own: Any = self._modules["scales"]  # a ModuleList's own ways in are slow
        return [*own._modules.values()]

    def extra_repr(self) -> str:
        return f"{self.seq_len}, {self.channels}, n_fft={self.n_fft}, kernel={self.kernel!r}"


def _by_scales(
    x: Tensor, total: Any, gains: Tensor | None, sizes: Any,
    scales: Sequence[Callable[..., Tensor]], kind: str, framings: Sequence[Any], p: Any,
) -> Tensor:  # fmt: skip
    checks.series("x", x, *sizes)
    checks.optional("total", total, x.shape, x)
    x, each_gain = shared(x), [None] if gains is None else gains.unbind()
    for scale, (n_fft, hop, _), gain in zip(scales, framings, each_gain, strict=True):
        total = scale(x, kind, n_fft, hop, p, gain, total)
    return total


def _plain_encoder(x: Tensor, total: Any, gains: Tensor | None, *rest: Any) -> Tensor:
    (_, weights, kind, framings, p, _), x = rest, shared(x)
    each_gain = [None] if gains is None else gains.unbind()
    for own, (n_fft, hop, _), gain in zip(weights, framings, each_gain, strict=True):
        total = plain_scale(x, kind, own, n_fft, hop, p, gain, total)
    return total


@planned(_plain_encoder)
def _encoder(
    x: Tensor, total: Any, gains: Tensor | None, sizes: Any, weights: list[list[Tensor]], kind: str,
    framings: Sequence[Any], p: float, rank: int | None,
) -> Tensor:  # fmt: skip
    """The layer with unmodified children. `rank` is None unless one C++ call could do it all."""
    checks.series("x", x, *sizes)
    problem = problem_of(x, kind, weights[0][0], *framings[0][:2])
    at_once = rank is not None and not torch.is_grad_enabled()
    options = {"drops": p != 0, "exporting": is_exporting(), "all_at_once": at_once}
    if plan(problem, select(x), **options).path is not Path.ONE_CALL:
        scales = [functools.partial(_scale_on, own) for own in weights]
        return _by_scales(x, total, gains, sizes, scales, kind, framings, p)
    checks.optional("total", total, x.shape, x)
    flat = [weight for own in weights for weight in own]
    checks.real("the encoder's weight", flat[0], None, x)
    bfloat16 = allows_bfloat16(x)
    return _time_frequency_encoder("cpu", x, flat, gains, total, len(weights), rank, bfloat16)


def _scale_on(weights: list[Tensor], x: Tensor, kind: str, *rest: Any) -> Tensor:
    return encode_scale(x, kind, weights, *rest)
