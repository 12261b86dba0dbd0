"""torch's STFT and its inverse, with a rectangular window."""

import torch
from torch import Tensor

from tsfast.host.private import functorch_is_active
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


def _overlap_add(spec: Tensor, n_fft: int, hop: int, window: Tensor, length: int | None) -> Tensor:
    """`torch.istft` without its check on the host, which vmap cannot run."""
    frames, pieces = spec.shape[2], torch.fft.irfft(spec.mT, n_fft).flatten(1)
    starts, within = (torch.arange(n, device=spec.device) for n in (frames, n_fft))
    steps, size = (starts[:, None] * hop + within).flatten(), (frames - 1) * hop + n_fft
    total = pieces.new_zeros(len(pieces), size).index_add(1, steps, pieces)
    cover = pieces.new_zeros(size).index_add(0, steps, window.repeat(frames))
    return (total / cover)[:, n_fft // 2 :][:, : length or size - n_fft // 2 * 2]


def istft(spec: Tensor, n_fft: int, hop: int | None = None, length: int | None = None) -> Tensor:
    window = spec.real.new_ones(n_fft)
    inverse = _overlap_add if functorch_is_active() else torch.istft
    series = transform(
        inverse, spec.flatten(0, 1), n_fft, hop or n_fft // 2, window=window, length=length
    )
    return series.reshape(*spec.shape[:2], series.shape[1]).mT
