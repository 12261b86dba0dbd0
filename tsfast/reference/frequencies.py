"""Algorithm 1 of Kong et al. (2025), as printed: the baseline for `tsfast.ops.extract_frequencies`.

It stays on the FFT's grid, so a period that does not divide the length comes back several times.
"""

import torch
from torch import Tensor

_MOST_SWEEPS = 20


def sinusoids(omega: Tensor, length: int) -> Tensor:
    """`[T, k, 2]` cosines and sines."""
    angle = torch.arange(length, device=omega.device)[:, None] * omega.double()
    return torch.stack([angle.cos(), angle.sin()], 2)


def extract_frequencies(x: Tensor, k: int) -> Tensor:
    x, length = x - x.mean(0), len(x)
    series, step = x.T.contiguous(), 2 * torch.pi / length

    def fit(bins: Tensor) -> tuple[Tensor, Tensor]:
        basis = sinusoids(bins.double() * step, length).flatten(1).to(x.dtype)
        return series @ basis @ torch.linalg.pinv(basis.T @ basis, hermitian=True), basis

    bins = torch.fft.rfft(series).abs().sum(0)[1:].topk(k).indices + 1
    amplitudes, basis = fit(bins)
    for _ in range(_MOST_SWEEPS):
        before = bins.clone()
        for j in range(k):
            others = torch.arange(2 * k, device=x.device) // 2 != j
            residual = series - amplitudes[:, others] @ basis[:, others].T
            power = torch.view_as_real(torch.fft.rfft(residual)).square().sum(0).sum(1)
            bins[j] = power[1:].argmax() + 1
            amplitudes, basis = fit(bins)
        if torch.equal(bins, before):
            break
    strength = amplitudes.square().sum(0).view(k, 2).sum(1)
    return (bins[strength.argsort(descending=True)].double() * step).to(x.dtype)
