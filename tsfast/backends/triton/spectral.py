"""Launchers for spectral modulation. Kernels do what lies before, between and after the FFTs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch, series_size, strided
from tsfast.backends.triton.norm import normalize_backward, normalize_forward
from tsfast.kernels import spectral as kernels

SERIES, STEPS = 32, 32


def _spectrum(x: Tensor, eps: float | None = None, *moments: Tensor) -> Tensor:
    """`[B, C, bins, 2]` of x, or with eps of x normalised."""
    if eps is not None:
        normed = x.new_empty(x.shape[0], x.shape[2], x.shape[1]).mT
        kept = moments or x.new_empty(2, x.shape[0], 1, x.shape[2])
        normalize_forward(x, None, None, eps, True, False, False, normed, *kept)
        x = normed
    return torch.view_as_real(torch.fft.rfft(x.mT.contiguous())).contiguous()


def _series(spectrum: Tensor, length: int, out: Tensor | None = None) -> Tensor:
    return torch.fft.irfft(torch.view_as_complex(spectrum), length, norm="forward", out=out).mT


def _filter_bins(
    like: Tensor, spectra: tuple[Tensor | None, Tensor | None], weight: Tensor,
    banks: Sequence[Tensor], index: Tensor, *outputs: Tensor | None,
) -> None:  # fmt: skip
    size = series_size(like)
    lookup = (tuple(map(dense, banks)), dense(index)) if banks else (None, None)
    gains = torch.view_as_real(torch.fft.rfft(weight, norm="ortho"))
    launch(
        kernels.filter_bins, (blocks(size[0], SERIES), blocks(len(gains), STEPS)), *spectra,
        *lookup, gains, *outputs, size, size[1] ** -0.5,
        BANKS=len(banks), SERIES=SERIES, BINS=STEPS,
    )  # fmt: skip


def modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, y: Tensor, *norm: Any
) -> None:
    if not len(x):  # which torch's FFT refuses
        return
    spectrum = _spectrum(x, *norm)
    _filter_bins(x, (spectrum, None), weight, banks, index, None, None)
    _series(spectrum, x.shape[1], y.mT)


def _through_filter(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float | None, dy: Tensor,
    dweight: Tensor | None, dbanks: list[Tensor | None],
) -> Tensor:  # fmt: skip
    """Returns the spectrum of the gradient of the normalised x."""
    spectra = None if dweight is None else _spectrum(x, eps), _spectrum(dy)
    batch, channels, bins, _ = spectra[1].shape
    wanted = any(dbank is not None for dbank in dbanks)
    dembedding = x.new_empty(batch, channels, bins) if wanted else None
    dgains = x.new_empty(blocks(batch * channels, SERIES), bins, 2)
    _filter_bins(x, spectra, weight, banks, index, dembedding, dgains)
    for i, dbank in enumerate(dbanks):
        if dbank is not None and dembedding is not None:
            sum_by_slot(dembedding.mT, index[:, i], len(dbank), dbank.mT)
    if dweight is not None:
        torch.fft.irfft(torch.view_as_complex(dgains.sum(0)), x.shape[1], out=dweight)
    return spectra[1]


def sum_by_slot(x: Tensor, index: Tensor, slots: int, sums: Tensor | None = None) -> Tensor:
    """`[slots, L, C]`: the sum of the batch items that have each index."""
    sums = x.new_empty(slots, *x.shape[1:]) if sums is None else sums
    size = series_size(sums)
    launch(
        kernels.sum_by_slot, (blocks(size[0], SERIES), blocks(size[1], STEPS)),
        strided(x), index, index.stride(0), strided(sums), x.shape[0], size,
        SERIES=SERIES, STEPS=STEPS,
    )  # fmt: skip
    return sums


def norm_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    y: Tensor, mean: Tensor, std: Tensor,
) -> None:  # fmt: skip
    modulate_forward(x, weight, banks, index, y, eps, mean, std)


def modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, dy: Tensor,
    dx: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    norm_modulate_backward(x, weight, banks, index, 0.0, dy, None, None, dx, dweight, dbanks, False)


def norm_modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    dy: Tensor, dmean: Tensor | None, dstd: Tensor | None,
    dx: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None], normalize: bool = True,
) -> None:  # fmt: skip
    if not len(x):
        for grad in (dweight, *dbanks):
            if grad is not None:
                grad.zero_()
        return
    back = _through_filter(x, weight, banks, index, eps if normalize else None, dy, dweight, dbanks)
    if dx is None:
        return
    dnormed, norm = _series(back, x.shape[1]), (None, None, eps, True, False, False)
    if normalize:
        normalize_backward(x, *norm, None, None, dnormed, dmean, dstd, dx, None, None)
    else:
        dx.copy_(dnormed)
