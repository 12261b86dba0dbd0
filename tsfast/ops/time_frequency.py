"""TFDNet's encoder: STFT, a kernel over frames, a feed-forward over bins, and back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch import view_as_complex as as_complex

from tsfast import reference
from tsfast.backends import select
from tsfast.ops import checks
from tsfast.ops.bins import bin_product, check_kernel, gate_values
from tsfast.ops.dropout import draw_seed
from tsfast.ops.layout import as_pairs, time_last
from tsfast.ops.lowrank import lowrank_product
from tsfast.ops.primitive import primitive
from tsfast.ops.stft import analyze, check_invertible, check_spectrogram, frame_count, hop_for
from tsfast.reference import real
from tsfast.reference.precision import in_float32, widen

KERNELS = ("shared", "individual", "gated")
# Beyond these a block's spectrogram outgrows L2, and the formed kernels a few megabytes.
_MOST_WHOLE_FRAMES, _MOST_FORMED = 200, 1 << 21
_MOST_VALUES_IN_ONE_CALL = 1 << 17  # beyond this the spectrograms outgrow the scratch memory


@primitive(constants=1, addend=True)
def _blend(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float,
) -> Tensor:  # fmt: skip
    return time_last(spec, spec.shape[0], length, spec.shape[1])


@primitive(constants=2, addend=True, same_layout=1, saved=[1])
def _whole_scale(
    x: Tensor, kernel: Tensor, gate: Tensor | None, weight: Tensor, bias: Tensor,
    gain: Tensor | None, gate_seed: Tensor | None, seed: Tensor | None, total: Tensor | None,
    n_fft: int, hop: int, p: float, lanes: int, save: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """C++ only. kernel is `[1, C or the gates' K, M, N, N, 2]`. `lanes` series go together."""
    kernels, bins, frames = kernel.shape[:3]
    kernels = kernels if gate is None else 1
    blocks = kernels * ((x.shape[0] * x.shape[2] // kernels + lanes - 1) // lanes) if save else 0
    return time_last(x, *x.shape), x.new_empty(blocks, 2 * bins * frames, lanes)


@primitive()
def _form_kernels(mix: Tensor, basis: Tensor) -> Tensor:
    """C++ only. `mix · basis`, with each kernel flattened."""
    return basis.new_empty(mix.shape[0], basis.shape[1])


@primitive(constants=2)
def _encode(
    x: Tensor,
    weights: list[Tensor],
    gains: Tensor | None,
    total: Tensor | None,
    scales: int,
    rank: int,
) -> Tensor:
    """The whole encoder in one C++ call. It has no backward, and serves only under `no_grad`."""
    return time_last(x, *x.shape)


def frequency_feed_forward(
    spec: Tensor,
    weight: Tensor,
    bias: Tensor,
    n_fft: int,
    length: int,
    hop: int | None = None,
    p: float = 0.0,
    gain: Tensor | None = None,
    total: Tensor | None = None,
) -> Tensor:
    """`total + gain · dropout(istft(spec + tanh(weightᵀ · spec + bias)), p)`.

    Takes complex spec `[B, C, M, N]`, weight `[M, M]` and bias `[M, 1]`, a scalar gain, and total
    `[B, length, C]`. The tanh acts on the real and imaginary parts separately.
    """
    hop = hop_for(n_fft, hop)
    check_spectrogram(spec, n_fft)
    check_invertible(spec.shape[3], length, n_fft, hop)
    check_kernel("weight", weight, ("bins", "bins"), spec)
    checks.complex_("bias", bias, [spec.shape[2], 1], spec)
    checks.fraction("p", p)
    gain, total = widen(gain), widen(total)
    if gain is not None:
        checks.real("gain", gain, [], spec)
    if total is not None:
        checks.real("total", total, [spec.shape[0], length, spec.shape[1]], spec)
    backend = select(spec)
    if backend == "reference":
        return reference.frequency_feed_forward(
            spec, weight, bias, n_fft, length, hop, p, gain, total
        )
    pairs = map(as_pairs, (spec, weight, bias))
    return _blend(backend, *pairs, gain, draw_seed(spec, p), total, n_fft, hop, length, p)


def _complex_weight(*shape: int) -> nn.Parameter:
    nn.init.xavier_normal_(weight := torch.empty(shape, dtype=torch.complex64))
    return nn.Parameter(as_pairs(weight).clone())


class _Scale(nn.Module):
    """The weights of one window size: the kernel's, then the feed-forward's."""

    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__()
        self.names = tuple(shapes)
        for name, shape in shapes.items():
            self.register_parameter(name, _complex_weight(*shape))

    def weights(self) -> list[Any]:
        own = self._parameters  # attribute look-up on a module is slow, and only needed if wrapped
        return [own[name] if name in own else getattr(self, name) for name in self.names]


class TimeFrequencyEncoder(nn.Module):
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
        checks.fraction("dropout", dropout)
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
        checks.series("x", x, self.seq_len, self.channels or "channels")
        weights = [w for scale in self._modules["scales"] for w in scale.weights()]  # type: ignore[union-attr]
        return _run(x, total, weights, self.gains, self)

    def extra_repr(self) -> str:
        return f"{self.seq_len}, {self.channels}, n_fft={self.n_fft}, kernel={self.kernel!r}"


@in_float32
def _run(
    x: Tensor, total: Any, weights: list[Tensor], gains: Tensor | None, layer: TimeFrequencyEncoder
) -> Tensor:
    checks.real("the encoder's weight", weights[0], None, x)
    if total is not None:
        checks.real("total", total, x.shape, x)
    backend, scales = select(x), len(layer.framings)
    p = layer.dropout if layer.training else 0.0
    plain = backend == "cpu" and p == 0 and not torch.is_grad_enabled()
    if plain and layer.has_single_call and 0 < x.numel() <= _MOST_VALUES_IN_ONE_CALL:
        return _encode(backend, x, weights, gains, total, scales, layer.rank)
    each = len(weights) // scales
    for i, gain in enumerate([None] if gains is None else gains.unbind()):
        own, (n_fft, hop, _) = weights[i * each : (i + 1) * each], layer.framings[i]
        total = encode_scale(x, layer.kernel, own, n_fft, hop, p, gain, total)
    return total


@in_float32
def encode_scale(
    x: Tensor, kind: str, weights: list[Tensor], n_fft: int, hop: int, p: float,
    gain: Tensor | None, total: Tensor | None,
) -> Tensor:  # fmt: skip
    """One window size, on weights held as pairs: the kernel's, then the feed-forward's."""
    (*kernel, weight, bias), (_, length, channels) = weights, x.shape
    backend, bins, frames = select(x), n_fft // 2 + 1, frame_count(length, n_fft, hop)
    _check_weights(kind, weights, x, channels, bins, frames)
    if backend == "cpu" and (lanes := _lanes_for(x, kind, len(kernel[0]), bins, frames)):
        matrices, gate, gate_seed = kernel[0], None, None
        if kind == "gated":
            gate, gate_seed = kernel[1], draw_seed(x, p)
        elif kind == "individual":
            matrices = _form_kernels(backend, kernel[0], kernel[1].flatten(1))
        return _whole_scale(
            backend, x, matrices.reshape(-1, bins, frames, frames, 2), gate, weight, bias, gain,
            gate_seed, draw_seed(x, p), total, n_fft, hop, p, lanes, torch.is_grad_enabled(),
        )[0]  # fmt: skip
    if backend != "reference":
        spec = analyze(backend, x, n_fft, hop, frames, length, False)
        spec = _fused_kernel(backend, kind, spec, kernel, p, n_fft % 2 == 0)
        return _blend(
            backend, spec, weight, bias, gain, draw_seed(x, p), total, n_fft, hop, length, p
        )
    if p == 0 and torch.compiler.is_exporting():
        y = real.encode_scale(x, kind, weights, n_fft, hop)
        return (y if gain is None else gain * y) + (0 if total is None else total)
    spec = _reference_kernel(kind, reference.stft(x, n_fft, hop), kernel, p)
    ffn = as_complex(weight), as_complex(bias)
    return reference.frequency_feed_forward(spec, *ffn, n_fft, length, hop, p, gain, total)


def _lanes_for(x: Tensor, kind: str, count: int, bins: int, frames: int) -> int:
    """How many series `_whole_scale` should take at once, or zero where the stages do better."""
    batch, _, channels = x.shape
    series, kernels = batch * channels, 1 if kind == "shared" else count
    sharing = batch if kind == "individual" else series
    # With a large batch, each channel's formed kernel is at most twice its spectrograms.
    fits = kernels * bins * frames**2 <= _MOST_FORMED or (
        kind == "individual" and frames <= 2 * batch
    )
    if sharing < 32 or frames > _MOST_WHOLE_FRAMES or not fits:
        return 0
    return 64 if series >= 256 else 32


def _check_weights(
    kind: str, weights: list[Tensor], x: Tensor, channels: int, bins: int, frames: int
) -> None:
    """They may be someone else's, or have been replaced since the layer was built."""
    matrices, count = (bins, frames, frames, 2), weights[kind != "shared"].shape[0]
    kernel: Any = {
        "shared": [matrices],
        "individual": [(channels, count, 2), (count, *matrices)],
        "gated": [(count, *matrices), (count, bins, frames, 2)],
    }[kind]
    for weight, shape in zip(weights, (*kernel, (bins, bins, 2), (bins, 1, 2)), strict=True):
        checks.real("the encoder's weight", weight, shape, x)


def _reference_kernel(kind: str, spec: Tensor, pairs: list[Tensor], p: float) -> Tensor:
    weights = [as_complex(weight) for weight in pairs]
    if kind == "gated":
        return reference.gated_bin_matmul(spec, weights[0], weights[1], p)
    if kind == "shared":
        return reference.bin_matmul(spec, weights[0])
    return reference.lowrank_bin_matmul(spec, weights[0], weights[1])


def _fused_kernel(
    backend: str, kind: str, spec: Tensor, weights: list[Tensor], p: float, real_edges: bool
) -> Tensor:
    if kind == "shared":
        return bin_product(backend, spec, weights[0][None], None, real_edges)
    if kind == "individual":
        return lowrank_product(select(spec, has_cuda_kernel=True), spec, *weights, real_edges)
    gates = gate_values(as_complex(spec), as_complex(weights[1]), p)
    return bin_product(backend, spec, weights[0], gates, real_edges)
