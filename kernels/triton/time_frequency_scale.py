"""One TFDNet scale: the STFT, the per-bin matmul and the blend, a kernel each.

The spectrograms between them are planar, `[B, C, bins, 2, pitch]`. The STFT's launch also fills
`prepared`: with the gates' complex sums, or with a small low-rank kernel. A larger one takes a
launch of its own, and one that is too large to keep is formed in pieces. The matmuls run in the
spectrograms' dtype, and the transforms in float32.
"""

import torch
from torch import Tensor

from . import bins, lowrank
from .bins import Matrices
from .dropout import Mask, dropout_mask
from .stft import Framing, overlap_add, stft_backward, transform
from .time_frequency import through_blend, through_gates


def _planes(spec: Tensor, frames: int) -> Matrices:
    return Matrices(spec[:, :, :, 0, :frames], spec.shape[4])


def _formed(prepared: Tensor, basis: Tensor) -> Tensor | None:
    return prepared.view(len(prepared), *basis.shape[1:]) if prepared.numel() else None


def planar_scale_forward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: Tensor | None, kind: str, n_fft: int,
    hop: int, p: float, y: Tensor, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    framing = Framing(n_fft, hop, frames, planar=True)
    left, result = _planes(spec, frames), _planes(product, frames)
    if kind == "shared":
        transform(x, framing, spec)
        bins.multiply(left, Matrices.of_pairs(kernel[0][None]), None, result, "forward")
    elif kind == "gated":
        mask = dropout_mask(p, gate_seed)
        transform(x, framing, spec, mask=mask, gating=(kernel[1], prepared, gates))
        bins.multiply(left, Matrices.of_pairs(kernel[0]), gates, result, "forward")
    else:
        (mix, basis), whole = kernel, _formed(prepared, kernel[1])
        in_stft = whole is not None and lowrank.is_launch_bound(whole)
        transform(x, framing, spec, forming=(mix, basis.flatten(1, 3), prepared) if in_stft else ())
        if whole is not None and not in_stft:
            lowrank.form(mix, basis, whole)
        lowrank.multiply(left, mix, basis, result, whole)
    overlap_add(product, framing, y, True, weight, bias, gain, total, dropout_mask(p, seed))


def _through_gated(
    spec: Matrices, kernel: list[Tensor], sums: Tensor, gates: Tensor, mask: Mask | None,
    grad: Matrices, dspec: Matrices | None, dweight: Tensor | None, dgate: Tensor | None,
) -> None:  # fmt: skip
    weight, gate = map(Matrices.of_pairs, kernel)
    bins.through_multiply(spec, weight, gates, grad, dspec, dweight)
    if dspec is None and dgate is None:
        return
    dsums = Matrices.of_pairs(through_gates(bins.gate_gradients(spec, weight, grad), sums, mask))
    if dspec is not None:
        gate_by_bin = gate.viewed(lambda g: g.transpose(0, 1)).conj()
        bins.matmul(dsums, gate_by_bin, bins.by_bin(dspec), "gated spec", add=True)
    if dgate is not None:
        bins.sum_over_batch(
            dsums.T, bins.by_bin(spec).conj(), dgate, "gate",
            arrange=lambda parts: parts.transpose(1, 2)[:, None],
        )  # fmt: skip


def planar_scale_backward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: None, kind: str, n_fft: int, hop: int,
    p: float, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor, dy: Tensor,
    dx: Tensor | None, dkernel: list[Tensor | None], *dlayer_and_gain: Tensor | None,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    spec, product, prepared = spec.contiguous(), product.contiguous(), prepared.contiguous()
    framing, mask = Framing(n_fft, hop, frames, planar=True), dropout_mask(p, seed)
    goes_on = any(gradient is not None for gradient in (dx, *dkernel))
    dproduct = torch.empty_like(product) if goes_on else None
    through_blend(product, framing, weight, bias, gain, mask, dy, dproduct, *dlayer_and_gain)
    if dproduct is None:
        return
    dspec = None if dx is None else torch.empty_like(spec)
    left, grad = _planes(spec, frames), _planes(dproduct, frames)
    back = None if dspec is None else _planes(dspec, frames)
    if kind == "shared":
        dweight = None if dkernel[0] is None else dkernel[0][None]
        bins.through_multiply(left, Matrices.of_pairs(kernel[0][None]), None, grad, back, dweight)
    elif kind == "gated":
        gate_mask = dropout_mask(p, gate_seed)
        _through_gated(left, kernel, prepared, gates, gate_mask, grad, back, *dkernel)
    else:
        (mix, basis), whole = kernel, _formed(prepared, kernel[1])
        lowrank.through_multiply(left, mix, basis, grad, whole, back, *dkernel)
    if dx is not None and dspec is not None:
        stft_backward(dspec, framing, dx)
