"""One window size of TFDNet's encoder, on weights held as pairs: the kernel's, then the
feed-forward's. time_frequency_plan.py chooses among the paths here."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops import lowrank
from tsfast.ops.bins import allows_bfloat16, bin_matmul_primitive, gate_values
from tsfast.ops.core import checks
from tsfast.ops.core.layout import as_complex, time_last
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Addend, Layout, Scratch, Seed, Strided, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.stft import frame_count, stft_primitive
from tsfast.ops.time_frequency import frequency_feed_forward_primitive
from tsfast.ops.time_frequency_plan import Path, plan
from tsfast.reference import real
from tsfast.reference.precision import in_float32

_MATMULS: dict[str, Callable[..., Tensor]] = {
    "shared": reference.bin_matmul,
    "individual": reference.lowrank_bin_matmul,
    "gated": reference.gated_bin_matmul,
    "formed": lambda spec, kernel: torch.einsum("bcmn,cmno->bcmo", spec, kernel),
}


@in_float32
def plain_scale(
    x: Tensor, kind: str, weights: list[Tensor], n_fft: int, hop: int, p: Any,
    gain: Tensor | None, total: Tensor | None, gate_p: Any = None,
) -> Tensor:  # fmt: skip
    """`gate_p` is the gates' dropout, where that is not p."""
    *kernel, weight, bias = map(as_complex, weights)
    rates = [p if gate_p is None else gate_p] if kind == "gated" else []
    spec, length = _MATMULS[kind](reference.stft(x, n_fft, hop), *kernel, *rates), x.shape[1]
    return reference.frequency_feed_forward(spec, weight, bias, n_fft, length, hop, p, gain, total)


def _definition(
    x: Tensor, kernel: Any, weight: Tensor, bias: Tensor, gain: Any, total: Any, n_fft: int,
    hop: int, p: Any, gate_p: Any, kind: str | None = None, gate: Tensor | None = None,
) -> Tensor:  # fmt: skip
    if kind is None:  # `_whole_scale` has one tensor for its kernel, and perhaps a gate
        kind, kernel = ("formed", [kernel]) if gate is None else ("gated", [kernel, gate])
    return plain_scale(x, kind, [*kernel, weight, bias], n_fft, hop, p, gain, total, gate_p)


@primitive(_definition)
def _whole_scale(
    x: Strided[Tensor], kernel: Tensor, gate: Tensor | None, weight: Tensor, bias: Tensor,
    gain: Tensor | None, gate_seed: Seed, seed: Seed, total: Addend[Tensor | None],
    n_fft: int, hop: int, p: float, lanes: int, bfloat16: bool, save: Layout[bool],
) -> tuple[Tensor, Scratch]:  # fmt: skip
    """C++ only. kernel is `[1, C or the gates' K, M, N, N, 2]`. `lanes` series go together."""
    kernels, bins, frames = kernel.shape[:3]
    kernels = kernels if gate is None else 1
    blocks = kernels * ((x.shape[0] * x.shape[2] // kernels + lanes - 1) // lanes) if save else 0
    saved = x.new_empty(blocks, 2 * bins * frames, lanes, dtype=torch.float32)
    return time_last(x, *x.shape), saved


@primitive(_definition)
def _planar_scale(
    x: Strided[Tensor], kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Seed, seed: Seed, total: Addend[Tensor | None], kind: str, n_fft: int, hop: int,
    p: float, planes: Layout[torch.dtype],
) -> tuple[Tensor, Scratch, Scratch, Scratch, Scratch]:  # fmt: skip
    """Triton only. kernels/triton/time_frequency_scale.py describes what it saves."""
    (batch, _, channels), individual = x.shape, kind == "individual"
    *count, bins, frames, _, _ = kernel[individual].shape
    planar = batch, channels, bins, 2, (frames + 3) // 4 * 4
    prepared: tuple[int, ...] = (0,)
    gates = prepared
    if kind == "gated":
        prepared, gates = (batch * channels, *count, 2), (batch * channels, *count)
    elif individual and lowrank.is_worth_forming("triton", batch, channels, bins, frames):
        prepared = channels, bins * frames * frames, 2
    spectrograms = (x.new_empty(planar, dtype=planes) for _ in range(2))
    dtype = planes if individual else torch.float32
    others = (x.new_empty(shape, dtype=dtype) for shape in (prepared, gates))
    return time_last(x, *x.shape), *spectrograms, *others  # type: ignore[return-value]


@planned()
def encode_scale(
    x: Tensor, kind: str, weights: list[Tensor], n_fft: int, hop: int, p: float,
    gain: Tensor | None, total: Tensor | None,
) -> Tensor:  # fmt: skip
    """`total + gain · scale(x)`. The user's own dropout module may stand for p."""
    (*kernel, weight, bias), (batch, length, channels) = weights, x.shape
    bins, frames = n_fft // 2 + 1, frame_count(length, n_fft, hop)
    # The weights may be someone else's, or have been replaced since the layer was built.
    shapes = weight_shapes(kind, channels, weights[kind != "shared"].shape[0], bins, frames)
    for pairs, shape in zip(weights, shapes.values(), strict=True):
        checks.real("the encoder's weight", pairs, (*shape, 2), x)
    path = plan(x, kind, weights, p).path
    if path is Path.REFERENCE:
        return plain_scale(x, kind, weights, n_fft, hop, p, gain, total)
    if path is Path.REAL:
        y = real.encode_scale(x, kind, weights, n_fft, hop)
        return ((y if gain is None else gain * y) + (0 if total is None else total)).to(x.dtype)
    backend, bfloat16 = select(x), allows_bfloat16(x)
    if backend == "triton":
        planes = torch.bfloat16 if bfloat16 else torch.float32  # float16 could overflow
        seeds = draw_seed(x, p if kind == "gated" else 0), draw_seed(x, p)
        return _planar_scale(
            backend, x, kernel, weight, bias, gain, *seeds, total, kind, n_fft, hop, p, planes
        )[0]
    if path is Path.STAGES:
        spec = stft_primitive(backend, x, n_fft, hop, frames, length, False)
        spec = _fused_kernel(backend, kind, spec, kernel, p, n_fft % 2 == 0, bfloat16)
        rest = gain, draw_seed(x, p), total, n_fft, hop, length, p, x.dtype
        return frequency_feed_forward_primitive(backend, spec, weight, bias, *rest)
    matrices, gate, gate_seed = kernel[0], None, None
    if kind == "gated":
        gate, gate_seed = kernel[1], draw_seed(x, p)
    elif kind == "individual":
        matrices = lowrank.form_kernels(backend, kernel[0], kernel[1].flatten(1), bfloat16)
    lanes = 64 if batch * channels >= 256 else 32
    return _whole_scale(
        backend, x, matrices.reshape(-1, bins, frames, frames, 2), gate, weight, bias, gain,
        gate_seed, draw_seed(x, p), total, n_fft, hop, p, lanes, bfloat16, torch.is_grad_enabled(),
    )[0]  # fmt: skip


def weight_shapes(kind: str, channels: Any, count: int, bins: int, frames: int) -> dict[str, Any]:
    """Of the complex weights, by name. `count` is the rank, or the number of gated kernels."""
    matrices = bins, frames, frames
    kernel: Any = {
        "shared": {"weight": matrices},
        "individual": {"mix": (channels, count), "basis": (count, *matrices)},
        "gated": {"weight": (count, *matrices), "gate": (count, bins, frames)},
    }[kind]
    return {**kernel, "ffn_weight": (bins, bins), "ffn_bias": (bins, 1)}


def _fused_kernel(
    backend: str, kind: str, spec: Tensor, weights: list[Tensor], p: float, *options: bool
) -> Tensor:
    """The options are `real_edges` and `bfloat16`."""
    if kind == "shared":
        return bin_matmul_primitive(backend, spec, weights[0][None], None, *options)
    if kind == "individual":
        return lowrank.on_pairs(spec, weights[0], weights[1], *options)
    gates = gate_values(as_complex(spec), as_complex(weights[1]), p)
    return bin_matmul_primitive(backend, spec, weights[0], gates, *options)
