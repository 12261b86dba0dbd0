"""TimeEmb's spectral modulation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsfast.host.private import is_exporting
from tsfast.reference import real
from tsfast.reference.norm import instance_norm
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import transform


@in_float32
def spectral_modulate(x: Tensor, banks: Sequence[Tensor], index: Tensor, weight: Tensor) -> Tensor:
    invariant = sum(bank.index_select(0, index[:, i]) for i, bank in enumerate(banks))
    if is_exporting():
        return real.modulate(x, invariant, weight)
    spectrum = transform(torch.fft.rfft, x.transpose(1, 2), norm="ortho")
    gain = torch.fft.rfft(weight, norm="ortho")
    spectrum = (spectrum - invariant) * gain + invariant
    return transform(torch.fft.irfft, spectrum, n=x.shape[1], norm="ortho").transpose(1, 2)


@in_float32
def norm_spectral_modulate(
    x: Tensor, banks: Sequence[Tensor], index: Tensor, weight: Tensor, eps: float = 1e-5
) -> tuple[Tensor, Tensor, Tensor]:
    x, mean, std = instance_norm(x, eps, unbiased=True)
    return spectral_modulate(x, banks, index, weight), mean, std
