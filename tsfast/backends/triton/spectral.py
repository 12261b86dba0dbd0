"""Launchers for spectral modulation: one kernel at the usual lengths, and torch's FFT beyond."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.indices import checked_by
from tsfast.backends.triton.launch import (
    blocks,
    dense,
    exact_precision,
    launch,
    power_of_two,
    series_size,
    strided,
)
from tsfast.backends.triton.norm import instance_norm_backward, instance_norm_forward
from tsfast.backends.triton.tables import planar_dft
from tsfast.kernels import spectral as kernels

SERIES, BINS, DEPTH, WIDEST = 32, 32, 16, 128
SLOT_TILE = {"SLOTS": 32, "COLUMNS": 32, "DEPTH": 32}
LONGEST_BY_DOTS = 384  # the dots are quadratic in the length, and here take as long as the FFTs


def _lookup(banks: Sequence[Tensor], index: Tensor) -> tuple[Any, ...] | None:
    return (tuple(map(dense, banks)), tuple(map(len, banks)), dense(index)) if banks else None


def _checks(kernel: Any, banks: Sequence[Tensor], index: Tensor) -> dict[str, bool]:
    columns = {f"index[:, {i}]": (index[:, i], len(bank)) for i, bank in enumerate(banks)}
    return checked_by(kernel, columns)


def _modulate(
    x: Tensor, weight: Tensor, banks: Sequence[Tensor], index: Tensor, y: Tensor, eps: float = 0.0,
    mean: Tensor | None = None, std: Tensor | None = None, adjoint: bool = False,
) -> None:  # fmt: skip
    series, length, _ = size = series_size(x)
    steps = min(WIDEST, power_of_two(length))
    launch(
        kernels.modulate, (blocks(series, SERIES), blocks(length, steps)), strided(x),
        dense(weight), _lookup(banks, index), planar_dft(length, x.device), strided(y), mean, std,
        size, eps, length**-0.5, BANKS=len(banks), ADJOINT=adjoint, PRECISION=exact_precision(),
        SERIES=SERIES, STEPS=steps, DEPTH=DEPTH, num_warps=8 if steps == WIDEST else 4,
        num_stages=1, **_checks(kernels.modulate, banks, index),
    )  # fmt: skip


def _spectrum(x: Tensor, eps: float | None = None, *moments: Tensor) -> Tensor:
    """`[B, C, bins, 2]` of x, or with eps of x normalised."""
    if eps is not None:
        normed = x.new_empty(x.shape[0], x.shape[2], x.shape[1]).mT
        kept = moments or x.new_empty(2, x.shape[0], 1, x.shape[2])
        instance_norm_forward(x, None, None, eps, True, False, False, normed, *kept)
        x = normed
    return torch.view_as_real(torch.fft.rfft(x.mT.contiguous())).contiguous()


def _series(spectrum: Tensor, into: Tensor) -> None:
    into.copy_(torch.fft.irfft(torch.view_as_complex(spectrum), into.shape[1], norm="forward").mT)


def _filter_bins(
    like: Tensor, spectra: tuple[Tensor | None, Tensor | None], weight: Tensor,
    banks: Sequence[Tensor], index: Tensor, *outputs: Tensor | None, **options: bool,
) -> None:  # fmt: skip
    size = series_size(like)
    gains = torch.view_as_real(torch.fft.rfft(weight, norm="ortho"))
    launch(
        kernels.filter_bins, (blocks(size[0], SERIES), blocks(len(gains), BINS)), *spectra,
        _lookup(banks, index), gains, *outputs, size, size[1] ** -0.5,
        BANKS=len(banks), SERIES=SERIES, BINS=BINS, **options,
    )  # fmt: skip


def spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, y: Tensor, *norm: Any
) -> None:
    if x.shape[1] <= LONGEST_BY_DOTS:
        _modulate(x, weight, banks, index, y, *norm)
    elif len(x):  # torch's FFT refuses an empty batch
        spectrum, checks = _spectrum(x, *norm), _checks(kernels.filter_bins, banks, index)
        _filter_bins(x, (spectrum, None), weight, banks, index, None, None, **checks)
        _series(spectrum, y)


def norm_spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    y: Tensor, mean: Tensor, std: Tensor,
) -> None:  # fmt: skip
    spectral_modulate_forward(x, weight, banks, index, y, eps, mean, std)


def _sum_gradients(
    x: Tensor, index: Tensor, dembedding: Tensor | None, dbanks: list[Tensor | None],
    dgains: Tensor | None, dweight: Tensor | None,
) -> None:  # fmt: skip
    batch, length, channels = x.shape
    width, columns = channels * (length // 2 + 1), SLOT_TILE["COLUMNS"]
    slots = tuple(0 if dbank is None else len(dbank) for dbank in dbanks)
    tiles = blocks(max(slots, default=0), SLOT_TILE["SLOTS"]) * blocks(width, columns)
    banks: Any = None, None, None, None
    if dembedding is not None:  # where a bank has no gradient, any pointer will do
        pointers = tuple(dembedding if dbank is None else dbank for dbank in dbanks)
        banks = dembedding, dense(index), pointers, slots
    weight: Any = None, None, None
    if dweight is not None:
        tiles += blocks(length, columns)
        weight = dgains, planar_dft(length, x.device), dweight
    launch(
        kernels.sum_gradients, (tiles,), *banks, *weight, batch, blocks(batch * channels, SERIES),
        length, width, BANKS=len(dbanks), PRECISION=exact_precision(), num_stages=1, **SLOT_TILE,
    )  # fmt: skip


def _through_filter(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float | None, dy: Tensor,
    dnormed: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    """Fills the gradients of the normalised x, the weight and the banks."""
    series, length, _ = size = series_size(x)
    bins, wanted = length // 2 + 1, any(dbank is not None for dbank in dbanks)
    dembedding = x.new_empty(series, bins) if wanted else None
    dgains = None if dweight is None else x.new_empty(blocks(series, SERIES), bins, 2)
    if length > LONGEST_BY_DOTS and series:
        spectra = None if dweight is None else _spectrum(x, eps), _spectrum(dy)
        _filter_bins(x, spectra, weight, banks, index, dembedding, dgains)
        if dnormed is not None:
            _series(spectra[1], dnormed)
        if dgains is not None:  # the table of waves would be quadratic in the length
            torch.fft.irfft(torch.view_as_complex(dgains.sum(0)), length, out=dweight)
        return _sum_gradients(x, index, dembedding, dbanks, None, None)
    if wanted or dweight is not None:
        launch(
            kernels.spectral_modulate_backward, (blocks(series, SERIES), blocks(bins, BINS)),
            strided(x), strided(dy), dense(weight), _lookup(banks, index),
            planar_dft(length, x.device),
            dembedding, dgains, size, eps or 0.0, length**-0.5, NORMALIZE=eps is not None,
            BANKS=len(banks), PRECISION=exact_precision(), SERIES=SERIES, BINS=BINS, DEPTH=DEPTH,
            num_warps=8, num_stages=1,
        )  # fmt: skip
        _sum_gradients(x, index, dembedding, dbanks, dgains, dweight)
    if dnormed is not None:
        _modulate(dy, weight, (), index, dnormed, adjoint=True)


def spectral_modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, dy: Tensor,
    dx: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    _through_filter(x, weight, banks, index, None, dy, dx, dweight, dbanks)


def norm_spectral_modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    dy: Tensor, dmean: Tensor | None, dstd: Tensor | None,
    dx: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    dnormed = None if dx is None else torch.empty_like(dx)
    _through_filter(x, weight, banks, index, eps, dy, dnormed, dweight, dbanks)
    if dnormed is not None:
        norm = None, None, eps, True, False, False
        instance_norm_backward(x, *norm, None, None, dnormed, dmean, dstd, dx, None, None)
