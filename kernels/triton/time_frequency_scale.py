"""Launchers for one TFDNet scale: the STFT, the per-bin matmul and the blend, a kernel each.

The spectrograms between them are planar, `[B, C, bins, 2, pitch]`. The STFT's launch also fills
`prepared`: with a low-rank kernel, unless that is too large to form, or with the gates' complex
sums.
"""

from typing import Any

import torch
from torch import Tensor

from . import bins, lowrank
from .bins import Matrices
from .dropout import mask
from .stft import Framing, analyze, overlap_add, stft_backward
from .time_frequency import through_blend, through_gates


def _planes(spec: Tensor, frames: int) -> Matrices:
    return Matrices(spec[:, :, :, 0, :frames], spec.shape[4])


def _by_channel(spec: Matrices) -> Matrices:
    """Each bin of each channel has its own matrix, so the channels count as further bins."""
    return spec.viewed(lambda x: x.flatten(1, 2)[:, None])


def _formed(prepared: Tensor, frames: int) -> Matrices:
    return Matrices.of_pairs(prepared.view(1, -1, frames, frames, 2))


def planar_scale_forward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: Tensor | None, kind: str, n_fft: int,
    hop: int, p: float, y: Tensor, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    framing = Framing(n_fft, hop, frames, planar=True)
    left, result = _planes(spec, frames), _planes(product, frames)
    if kind == "shared":
        analyze(x, framing, spec)
        bins.multiply(left, Matrices.of_pairs(kernel[0][None]), None, result, "forward")
    elif kind == "gated":
        analyze(x, framing, spec, mask=mask(p, gate_seed), gating=(kernel[1], prepared, gates))
        bins.multiply(left, Matrices.of_pairs(kernel[0]), gates, result, "forward")
    elif prepared.numel():
        mix, basis = kernel[0], kernel[1].flatten(1, 3)
        pairs = mix, basis, prepared
        forming = *(Matrices.of_pairs(w).operand() for w in pairs), *basis.shape[:2]
        analyze(x, framing, spec, forming=forming)
        formed = _formed(prepared, frames)
        bins.multiply(_by_channel(left), formed, None, _by_channel(result), "forward")
    else:
        analyze(x, framing, spec)
        lowrank.multiply(spec, kernel[0], kernel[1], product, planar=True)
    layer = weight.contiguous(), bias.contiguous()
    overlap_add(product, framing, y, True, layer, gain, total, mask(p, seed))


def _through_shared(
    spec: Matrices, weight: Matrices, gates: Tensor | None, grad: Matrices,
    dspec: Matrices | None, dweight: Tensor | None,
) -> None:  # fmt: skip
    if dspec is not None:
        bins.multiply(grad, weight.H, gates, dspec, "spec")
    if dweight is not None:
        bins.weight_gradient(spec, gates, grad, dweight)


def _through_gated(
    spec: Matrices, kernel: list[Tensor], sums: Tensor, gates: Tensor, dropout: Any, grad: Matrices,
    dspec: Matrices | None, dweight: Tensor | None, dgate: Tensor | None,
) -> None:  # fmt: skip
    weight, gate = map(Matrices.of_pairs, kernel)
    _through_shared(spec, weight, gates, grad, dspec, dweight)
    if dspec is None and dgate is None:
        return
    dsums = Matrices.of_pairs(through_gates(bins.gate_gradients(spec, weight, grad), sums, dropout))
    if dspec is not None:
        gate_by_bin = gate.viewed(lambda g: g.transpose(0, 1)).conj()
        bins.matmul(dsums, gate_by_bin, bins.by_bin(dspec), "gated spec", add=True)
    if dgate is not None:
        bins.sum_over_batch(
            dsums.T, bins.by_bin(spec).conj(), dgate, "gate",
            arrange=lambda parts: parts.transpose(1, 2)[:, None],
        )  # fmt: skip


def _through_formed(
    spec: Matrices, kernel: list[Tensor], prepared: Tensor, grad: Matrices, dspec: Matrices | None,
    dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    formed, (mix, basis) = _formed(prepared, spec.shape[4]), kernel
    wanted = dmix is not None or dbasis is not None
    dformed = prepared.new_empty(*formed.real.shape, 2) if wanted else None
    _through_shared(
        _by_channel(spec), formed, None, _by_channel(grad), dspec and _by_channel(dspec), dformed
    )
    if dformed is None:
        return
    each = Matrices.of_pairs(dformed.view(len(mix), -1, 2))
    if dbasis is not None:
        bins.matmul(
            Matrices.of_pairs(mix).H, each, Matrices.of_pairs(dbasis.flatten(1, 3)), "basis"
        )
    if dmix is not None:
        adjoint = Matrices.of_pairs(basis.flatten(1, 3)).H
        bins.sum_over_batch(each, adjoint, dmix, "mix", arrange=lambda parts: parts[:, None, None])


def planar_scale_backward(
    x: Tensor, kernel: list[Tensor], weight: Tensor, bias: Tensor, gain: Tensor | None,
    gate_seed: Tensor | None, seed: Tensor | None, total: None, kind: str, n_fft: int, hop: int,
    p: float, spec: Tensor, product: Tensor, prepared: Tensor, gates: Tensor, dy: Tensor,
    dx: Tensor | None, dkernel: list[Tensor | None], *dlayer_and_gain: Tensor | None,
) -> None:  # fmt: skip
    kernel, frames = [w.contiguous() for w in kernel], kernel[kind == "individual"].shape[-2]
    spec, product, prepared = spec.contiguous(), product.contiguous(), prepared.contiguous()
    framing, layer = Framing(n_fft, hop, frames, True), (weight.contiguous(), bias.contiguous())
    goes_on = any(gradient is not None for gradient in (dx, *dkernel))
    dproduct = torch.empty_like(product) if goes_on else None
    through_blend(product, framing, layer, gain, mask(p, seed), dy, dproduct, *dlayer_and_gain)
    if dproduct is None:
        return
    dspec = None if dx is None else torch.empty_like(spec)
    left, grad = _planes(spec, frames), _planes(dproduct, frames)
    back = None if dspec is None else _planes(dspec, frames)
    if kind == "shared":
        dweight = None if dkernel[0] is None else dkernel[0][None]
        _through_shared(left, Matrices.of_pairs(kernel[0][None]), None, grad, back, dweight)
    elif kind == "gated":
        _through_gated(
            left, kernel, prepared, gates.contiguous(), mask(p, gate_seed), grad, back, *dkernel
        )
    elif prepared.numel():
        _through_formed(left, kernel, prepared, grad, back, *dkernel)
    else:
        (mix, basis), (dmix, dbasis) = kernel, dkernel
        lowrank.through_product(spec, mix, basis, dproduct, dspec, dmix, dbasis, planar=True)
    if dx is not None and dspec is not None:
        stft_backward(dspec, framing, dx)
