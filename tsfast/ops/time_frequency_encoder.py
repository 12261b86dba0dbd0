"""TFDNet's encoder: STFT, a kernel over frames, a feed-forward over bins, and back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import native, select
from tsfast.backends.native import is_plain
from tsfast.host.private import is_exporting, is_traced
from tsfast.ops.core import checks
from tsfast.ops.core.layout import as_pairs, time_last
from tsfast.ops.core.primitive import primitive
from tsfast.ops.core.roles import Constant
from tsfast.ops.core.stock import Drops, fusable, is_stock
from tsfast.ops.stft import check_invertible, frame_count, hop_for
from tsfast.ops.time_frequency_plan import KERNELS, Path, Plan, fits_one_call, plan
from tsfast.ops.time_frequency_scale import encode_scale, plain_scale, problem_of
from tsfast.reference.precision import in_float32, widen


def _definition(*inputs: Any) -> Tensor:
    x, weights, gains, total, scales, rank = inputs
    each, kind = len(weights) // scales, "individual" if rank else "shared"
    for i in range(scales):
        own, gain = weights[i * each : (i + 1) * each], None if gains is None else gains[i]
        hop = own[-1].shape[0] - 1
        total = plain_scale(x, kind, own, 2 * hop, hop, 0.0, gain, total)
    return total


@primitive(_definition)
def _encode(
    x: Tensor, weights: list[Tensor], gains: Constant[Tensor | None],
    total: Constant[Tensor | None], scales: int, rank: int,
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
        own = self._parameters  # attribute look-up on a module is slow, and only needed if wrapped
        return [own[name] if name in own else getattr(self, name) for name in self.names]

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
        if (y := self._directly(x, total)) is not None:
            return y
        checks.series("x", x, self.seq_len, self.channels or "channels")
        return _run(x, total, self.gains, self)

    def _directly(self, x: Tensor, total: Tensor | None) -> Tensor | None:
        """`Path.ONE_CALL` on ordinary tensors, with no layers of Python around the kernel."""
        shape = "batch", self.seq_len, self.channels or "channels"
        if torch.is_grad_enabled() or is_traced() or not is_plain(x, shape, None) or x.is_neg():
            return None
        if not (total is None or (is_plain(total, x.shape, None) and not total.is_neg())):
            return None
        scales, gains = self._scales(), self._parameters.get("gains")
        if self.rate() != 0 or not self._runs_together(scales) or not fits_one_call(x.numel()):
            return None
        weights = [weight for scale in scales for weight in scale.weights()]
        whole = len(scales) == 1 or is_plain(gains, None, None)
        if not (whole and is_plain(weights[0], None, None)) or select(x) != "cpu":
            return None
        y, run = time_last(x, *x.shape), native.cpu_kernels()["encode_forward"]
        run(x, weights, gains, total, len(scales), self.rank, y)
        return y

    def plan(self, x: Tensor, scale: int = 0) -> Plan:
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
        return possible and all(map(is_stock, scales, [_Scale] * len(scales)))

    def _scales(self) -> list[Any]:
        own: Any = self._modules["scales"]  # a ModuleList's own ways in are slow
        return [*own._modules.values()]

    def extra_repr(self) -> str:
        return f"{self.seq_len}, {self.channels}, n_fft={self.n_fft}, kernel={self.kernel!r}"


@in_float32
def _run(x: Tensor, total: Any, gains: Tensor | None, layer: TimeFrequencyEncoder) -> Tensor:
    scales = layer._scales()
    if total is not None:
        checks.real("total", total, x.shape, x)
    p = layer.rate()
    if not torch.is_grad_enabled() and layer.plan(x).path is Path.ONE_CALL:
        weights = widen([weight for scale in scales for weight in scale.weights()])
        checks.real("the encoder's weight", weights[0], None, x)
        return _encode("cpu", x, weights, gains, total, len(scales), layer.rank)
    parts = zip(scales, layer.framings, [None] if gains is None else gains.unbind(), strict=True)
    for scale, (n_fft, hop, _), gain in parts:
        total = scale(x, layer.kernel, n_fft, hop, layer.drop if p is None else p, gain, total)
    return total
