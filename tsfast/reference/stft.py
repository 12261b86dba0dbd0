"""torch's STFT and its inverse, with a rectangular window."""

import torch
from torch import Tensor

from tsfast.reference.precision import in_float32
from tsfast.reference.transform import transform


@in_float32
def stft(x: Tensor, n_fft: int, hop: int | None = None) -> Tensor:
    batch, length, channels = x.shape
    series = x.mT.reshape(batch * channels, length)
    window = x.new_ones(n_fft)
    spec = transform(
        torch.stft, series, n_fft, hop or n_fft // 2, window=window, return_complex=True
    )
    return spec.reshape(batch, channels, *spec.shape[1:])


def istft(spec: Tensor, n_fft: int, hop: int | None = None, length: int | None = None) -> Tensor:
    window = spec.real.new_ones(n_fft)
    series = transform(
        torch.istft, spec.flatten(0, 1), n_fft, hop or n_fft // 2, window=window, length=length
    )
    return series.reshape(*spec.shape[:2], series.shape[1]).mT
