"""torch's STFT and its inverse, with a rectangular window."""

import torch
from torch import Tensor

from tsfast.host.private import functorch_is_active
from tsfast.reference.precision import in_float32
from tsfast.reference.transform import transform
from tsfast.reference.waiting import may_wait


@in_float32
def stft(x: Tensor, n_fft: int, hop: int | None = None) -> Tensor:
    batch, length, channels = x.shape
    series = x.mT.reshape(batch * channels, length)
    options = {"window": x.new_ones(n_fft), "return_complex": True}
    if torch.are_deterministic_algorithms_enabled():
        # On a GPU, the gradient of torch's own reflection padding has no deterministic form.
        reach = n_fft // 2
        before, after = series[:, 1 : reach + 1], series[:, -reach - 1 : -1]
        series, options["center"] = torch.cat([before.flip(1), series, after.flip(1)], 1), False
    spec = transform(torch.stft, series, n_fft, hop or n_fft // 2, **options)
    return spec.reshape(batch, channels, *spec.shape[1:])


def _overlap_add(spec: Tensor, n_fft: int, hop: int, window: Tensor, length: int | None) -> Tensor:
    """`torch.istft` without its check on the host."""
    pieces, size = torch.fft.irfft(spec.mT, n_fft), (spec.shape[2] - 1) * hop + n_fft
    fold = torch.ops.aten.unfold_backward
    total = fold(pieces, (pieces.shape[0], size), 1, n_fft, hop)
    cover = fold(window.expand(pieces.shape[1:]), (size,), 0, n_fft, hop)
    end = n_fft // 2 + length if length else size - n_fft // 2
    return (total / cover)[:, n_fft // 2 : end]


def istft(spec: Tensor, n_fft: int, hop: int | None = None, length: int | None = None) -> Tensor:
    window = spec.real.new_ones(n_fft)
    inverse = _overlap_add if functorch_is_active() or not may_wait(spec) else torch.istft
    series = transform(
        inverse, spec.flatten(0, 1), n_fft, hop or n_fft // 2, window=window, length=length
    )
    return series.reshape(*spec.shape[:2], series.shape[1]).mT
