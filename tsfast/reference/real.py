"""The spectral ops with transforms as matmuls and complex numbers as pairs, for exported graphs."""

import torch
from torch import Tensor

from tsfast.reference.precision import in_float32
from tsfast.reference.transform import waves


def _einsum(formula: str, a: Tensor, b: Tensor) -> Tensor:
    """Of two complex tensors that are held as pairs."""
    (ar, ai), (br, bi) = a.unbind(-1), b.unbind(-1)
    re = torch.einsum(formula, ar, br) - torch.einsum(formula, ai, bi)
    return torch.stack([re, torch.einsum(formula, ar, bi) + torch.einsum(formula, ai, br)], -1)


def modulate(x: Tensor, invariant: Tensor | int, weight: Tensor) -> Tensor:
    """`spectral_modulate`, given the sum of the banks' rows."""
    length, bins = x.shape[1], torch.arange(x.shape[1] // 2 + 1, device=x.device)
    to_bins = waves(length, bins, dtype=x.dtype).T * length**-0.5
    to_steps = waves(length, bins, inverse=True, dtype=x.dtype) * length**0.5
    (re, im), (gain_re, gain_im) = (x.mT @ to_bins).chunk(2, 2), (weight @ to_bins).chunk(2)
    re = re - invariant
    spectrum = torch.cat([re * gain_re - im * gain_im + invariant, re * gain_im + im * gain_re], 2)
    return (spectrum @ to_steps).mT


@in_float32
def encode_scale(x: Tensor, kind: str, weights: list[Tensor], n_fft: int, hop: int) -> Tensor:
    """One scale of `TimeFrequencyEncoder`, in evaluation."""
    length, (*kernel, weight, bias) = x.shape[1], weights
    frames = kernel[kind == "individual"].shape[-2]
    frame, within, bins = (torch.arange(n, device=x.device) for n in (frames, n_fft, len(bias)))
    steps = (frame[:, None] * hop + within - n_fft // 2).abs()
    steps = torch.minimum(steps, 2 * (length - 1) - steps)
    windows = x.mT.index_select(2, steps.flatten()).unflatten(2, (frames, n_fft))
    spec = (windows @ waves(n_fft, bins, dtype=x.dtype).T).unflatten(3, (2, -1)).movedim(4, 2)
    if kind == "shared":
        spec = _einsum("bcmn,mno->bcmo", spec, kernel[0])
    elif kind == "individual":
        spec = _einsum("bcmn,cmno->bcmo", spec, _einsum("ci,imno->cmno", *kernel))
    else:
        gates = _einsum("bcmn,kmn->bck", spec, kernel[1]).square().sum(3).sqrt().sigmoid()
        spec = (_einsum("bcmn,kmno->bckmo", spec, kernel[0]) * gates[..., None, None, None]).sum(2)
    spec = spec + (_einsum("bcmn,mp->bcpn", spec, weight) + bias).tanh()
    windows = (spec.movedim(2, 4).flatten(3) @ waves(n_fft, bins, True, x.dtype)).flatten(2)

    # Each step averages the frames that cover it.
    padded = torch.arange(length, device=x.device) + n_fft // 2
    covering = padded // hop - torch.arange(-(-n_fft // hop), device=x.device)[:, None]
    offset = padded - covering * hop
    covers = (covering >= 0) & (covering < frames) & (offset < n_fft)
    parts = windows.index_select(2, ((covering * n_fft + offset) * covers.long()).flatten())
    shares = covers.to(x.dtype) / covers.to(x.dtype).sum(0)
    return (parts.unflatten(2, shares.shape) * shares).sum(2).mT
