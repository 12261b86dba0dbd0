"""One TFDNet scale: the STFT, the per-bin matmul and the blend, a kernel each.

The spectrograms between them are planar, `[B, C, bins, 2, pitch]`. The STFT's launch also fills
`prepared`: with the gates' complex sums, or with a small low-rank kernel. A larger one takes a
launch of its own, and one that is too large to keep is formed in pieces. The matmuls run in the
spectrograms' dtype, and the transforms in float32.
"""

import torch
from torch import Tensor

from . import bins, lowrank
from .dropout import dropout_mask
from .spectrogram import Framing
from .stft import overlap_add, stft_backward, transform
from .time_frequency import through_blend, through_gates


def _complex(planar: Tensor, frames: int) -> Tensor:
    """The view that bins.py takes."""
    return planar[..., :frames].mT


def _formed(prepared: Tensor, basis: Tensor) -> Tensor | None:
    return prepared.view(len(prepared), *basis.shape[1:]) if prepared.numel() else None


def planar_scale_forward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: Tensor | None, kind: str, n_fft: int,
    hop: int, p: float, y: Tensor, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    framing, mask = Framing.of(n_fft, hop, frames, planar=True), dropout_mask(p, seed)
    left, result = _complex(spec, frames), _complex(product, frames)
    if kind == "shared":
        transform(x, framing, spec)
        bins.multiply(left, kernel[0][None], None, result)
    elif kind == "gated":
        gate_mask = dropout_mask(p, gate_seed)
        transform(x, framing, spec, gate=kernel[1], sums=prepared, gates=gates, mask=gate_mask)
        bins.multiply(left, kernel[0], gates, result)
    else:
        (mix, basis), whole = kernel, _formed(prepared, kernel[1])
        in_stft = whole is not None and lowrank.is_launch_bound(whole)
        transform(x, framing, spec, forming=(mix, basis.flatten(1, 3), prepared) if in_stft else ())
        if whole is not None and not in_stft:
            lowrank.form(mix, basis, whole)
        lowrank.multiply(left, mix, basis, result, whole)
    overlap_add(product, framing, y, weight=weight, bias=bias, gain=gain, addend=total, mask=mask)


def planar_scale_backward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: None, kind: str, n_fft: int, hop: int,
    p: float, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor, dy: Tensor,
    dx: Tensor | None, dkernel: list[Tensor | None], *dlayer_and_gain: Tensor | None,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    spec, product, prepared = spec.contiguous(), product.contiguous(), prepared.contiguous()
    framing, mask = Framing.of(n_fft, hop, frames, planar=True), dropout_mask(p, seed)
    goes_on = any(gradient is not None for gradient in (dx, *dkernel))
    dproduct = torch.empty_like(product) if goes_on else None
    through_blend(product, framing, weight, bias, gain, mask, dy, dproduct, *dlayer_and_gain)
    if dproduct is None:
        return
    dspec = None if dx is None else torch.empty_like(spec)
    left, grad = _complex(spec, frames), _complex(dproduct, frames)
    back = None if dspec is None else _complex(dspec, frames)
    if kind == "shared":
        dweight = None if dkernel[0] is None else dkernel[0][None]
        bins.through_multiply(left, kernel[0][None], None, grad, back, dweight)
    elif kind == "gated":
        (matrices, gate), (dmatrices, dgate) = kernel, dkernel
        bins.through_multiply(left, matrices, gates, grad, back, dmatrices)
        if back is not None or dgate is not None:
            along = bins.gate_gradients(left, matrices, grad)
            dsums = through_gates(along, prepared, dropout_mask(p, gate_seed))
        if back is not None:
            bins.matmul(dsums, gate.transpose(0, 1), bins.by_bin(back), "NC", add=True)
        if dgate is not None:
            bins.sum_over_batch(dsums, bins.by_bin(left), dgate.transpose(0, 1)[None], "TC")
    else:
        (mix, basis), whole = kernel, _formed(prepared, kernel[1])
        lowrank.through_multiply(left, mix, basis, grad, whole, back, *dkernel)
    if dx is not None and dspec is not None:
        stft_backward(dspec, framing, dx)
