"""Spectral modulation, `y = irfft((rfft(x̂) - E) · rfft(weight) + E)`, with x̂ the normalised x.

At the usual lengths it needs no FFT. The filter is a circular convolution, and the embedding is
real, so `y = x̂·W + E·K`: two dots into one accumulator, with no spectrum in memory.

    W[s, t] = weight[(t - s) mod L] / √L                 read straight from the weight
    K[f, t] = irfft of (1 - rfft(weight)) at bin f alone   formed in registers from `waves`

`waves` is the DFT, `[2, bins, pitch]`: cosines, then negated sines, with rows padded by zeros to a
multiple of 16. A `lookup` is `(banks, their numbers of slots, index)`. Longer series take
`filter_bins` between two of torch's FFTs.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .indices import checked_by
from .launch import (
    blocks,
    dense,
    exact_precision,
    launch,
    power_of_two,
    series_size,
    strided,
)
from .norm import centred, instance_norm_backward, instance_norm_forward, moments
from .tables import planar_dft
from .tiles import (
    block_of,
    kernel,
    load_matrix,
    load_steps,
    span,
    store_matrix,
    store_steps,
)


@triton.jit
def check_slots(lookup: tl.tuple, series: tl.tensor, size: tl.tuple, BANKS: tl.constexpr) -> None:
    for i in tl.static_range(BANKS):
        slot = tl.load(lookup[2] + series // size[2] * BANKS + i, series < size[0], 0)
        tl.device_assert((slot >= 0) & (slot < lookup[1][i]), "index is out of range")


@triton.jit
def load_embedding(
    lookup: tl.tuple, series: tl.tensor, f: tl.tensor, size: tl.tuple, BANKS: tl.constexpr
) -> tl.tensor:
    """`[series, f]` of the sum of the banks' rows."""
    channels, bins = size[2], size[1] // 2 + 1
    total = tl.zeros([series.shape[0], f.shape[0]], tl.float32)
    for i in tl.static_range(BANKS):
        slot = tl.load(lookup[2] + series // channels * BANKS + i, series < size[0], -1)
        inside = ((slot >= 0) & (slot < lookup[1][i]))[:, None] & (f < bins)[None, :]
        row = (slot * channels + series % channels) * bins
        total += tl.load(lookup[0][i] + row[:, None] + f[None, :], inside, 0.0)
    return total


@triton.jit
def load_waves(waves: tl.tensor, f: tl.tensor, t: tl.tensor, length: tl.tensor) -> tl.tuple:
    """`[f, t]` of the DFT's real and imaginary parts."""
    bins, pitch = length // 2 + 1, (length + 15) // 16 * 16
    return load_matrix(waves, f, t, bins, pitch), load_matrix(
        waves + bins * pitch, f, t, bins, pitch
    )


@triton.jit
def multiplicity(f: tl.tensor, length: tl.tensor) -> tl.tensor:
    """How many bins of the full spectrum a bin of the real one stands for."""
    return tl.where((f == 0) | (2 * f == length), 1.0, 2.0)


@triton.jit
def filter_gains(
    weight: tl.tensor, waves: tl.tensor, f: tl.tensor, length: tl.tensor, STEPS: tl.constexpr
) -> tl.tuple:
    """The weight's unnormalised spectrum at the bins f."""
    re, im = tl.zeros(f.shape, tl.float32), tl.zeros(f.shape, tl.float32)
    for start in range(0, length, STEPS):
        t = start + tl.arange(0, STEPS)
        taps = tl.load(weight + t, t < length, 0.0)[None, :]
        wave_re, wave_im = load_waves(waves, f, t, length)
        re += tl.sum(taps * wave_re, 1)
        im += tl.sum(taps * wave_im, 1)
    return re, im


@kernel
def spectral_modulate_forward_kernel(
    x: tl.tuple, weight: tl.tensor, lookup: tl.tuple, waves: tl.tensor, y: tl.tuple,
    mean: tl.tensor, std: tl.tensor, size: tl.tuple, eps: float, ortho: float, leading: tl.tensor,
    BANKS: tl.constexpr, ADJOINT: tl.constexpr, PRECISION: tl.constexpr,
    SERIES: tl.constexpr, STEPS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With mean and std it normalises x first. With ADJOINT it gives `x·Wᵀ`, for backward."""
    size = (leading, size[1], size[2])
    length = size[1]
    series, t = block_of(0, SERIES), tl.program_id(1) * STEPS + tl.arange(0, STEPS)
    origin, offset = tl.zeros([SERIES], tl.float32), tl.zeros([SERIES], tl.float32)
    scale = tl.full([SERIES], ortho, tl.float32)
    if mean is not None:
        origin, offset, spread = moments(x, series, size, eps, length - 1.0, 64)
        writes = (series < size[0]) & (tl.program_id(1) == 0)
        tl.store(mean + series, origin + offset, writes)
        tl.store(std + series, spread, writes)
        scale /= spread
    total = tl.zeros([SERIES, STEPS], tl.float32)
    for first in range(0, length, DEPTH):
        s = first + tl.arange(0, DEPTH)
        lag = s[:, None] - t[None, :] if ADJOINT else t[None, :] - s[:, None]
        inside = (s < length)[:, None] & (t < length)[None, :]
        taps = tl.load(weight + tl.where(lag < 0, lag + length, lag), inside, 0.0)
        values = centred(x, series, s.to(tl.int64), size, origin, offset) * scale[:, None]
        total = tl.dot(values, taps, total, input_precision=PRECISION)
    if BANKS > 0:
        check_slots(lookup, series, size, BANKS)
        for first in range(0, length // 2 + 1, DEPTH):
            f = first + tl.arange(0, DEPTH)
            gain_re, gain_im = filter_gains(weight, waves, f, length, STEPS)
            wave_re, wave_im = load_waves(waves, f, t, length)
            passed = (1 - gain_re * ortho)[:, None] * wave_re - (gain_im * ortho)[:, None] * wave_im
            embedding = load_embedding(lookup, series, f, size, BANKS)
            embedding *= (multiplicity(f, length) * ortho)[None, :]
            total = tl.dot(embedding, passed, total, input_precision=PRECISION)
    store_steps(y, series, t.to(tl.int64), size, total)


@triton.jit
def store_bin_gradients(
    spectrum: tl.tuple, grad: tl.tuple, gains: tl.tuple, dembedding: tl.tensor, dgains: tl.tensor,
    series: tl.tensor, f: tl.tensor, size: tl.tuple, ortho: float,
) -> None:  # fmt: skip
    """From the orthonormal spectrum of x̂ less the embedding, and the unnormalised one of dy.

    `dembedding` is `[series, bins]`, and `dgains` holds one partial sum for each program.
    """
    bins = size[1] // 2 + 1
    if dembedding is not None:
        filtered = grad[0] * gains[0][None, :] + grad[1] * gains[1][None, :]
        through = (grad[0] - filtered) * (multiplicity(f, size[1]) * ortho)[None, :]
        store_matrix(dembedding, series, f, size[0], bins, through)
    if dgains is not None:
        own = dgains + 2 * (tl.program_id(0).to(tl.int64) * bins + f)
        tl.store(own, tl.sum(grad[0] * spectrum[0] + grad[1] * spectrum[1], 0), f < bins)
        tl.store(own + 1, tl.sum(grad[1] * spectrum[0] - grad[0] * spectrum[1], 0), f < bins)


@kernel
def spectral_modulate_backward_kernel(
    x: tl.tuple, dy: tl.tuple, weight: tl.tensor, lookup: tl.tuple, waves: tl.tensor,
    dembedding: tl.tensor, dgains: tl.tensor, size: tl.tuple, eps: float, ortho: float,
    leading: tl.tensor,
    NORMALIZE: tl.constexpr, BANKS: tl.constexpr, PRECISION: tl.constexpr,
    SERIES: tl.constexpr, BINS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of each series' embedding and of the filter, from spectra taken as dots."""
    size = (leading, size[1], size[2])
    length = size[1]
    series, f = block_of(0, SERIES), tl.program_id(1) * BINS + tl.arange(0, BINS)
    origin, offset = tl.zeros([SERIES], tl.float32), tl.zeros([SERIES], tl.float32)
    scale = tl.full([SERIES], ortho, tl.float32)
    if NORMALIZE and dgains is not None:
        origin, offset, spread = moments(x, series, size, eps, length - 1.0, 64)
        scale /= spread
    re, im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    grad_re, grad_im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    for first in range(0, length, DEPTH):
        t = span(first, DEPTH)
        wave_re, wave_im = load_waves(waves, f, t, length)
        wave_re, wave_im = tl.trans(wave_re), tl.trans(wave_im)
        grad = load_steps(dy, series, t, size)
        grad_re = tl.dot(grad, wave_re, grad_re, input_precision=PRECISION)
        grad_im = tl.dot(grad, wave_im, grad_im, input_precision=PRECISION)
        if dgains is not None:
            values = centred(x, series, t, size, origin, offset) * scale[:, None]
            re = tl.dot(values, wave_re, re, input_precision=PRECISION)
            im = tl.dot(values, wave_im, im, input_precision=PRECISION)
    if dgains is not None:
        re -= load_embedding(lookup, series, f, size, BANKS)
    gain_re, gain_im = filter_gains(weight, waves, f, length, 32)
    gains = (gain_re * ortho, gain_im * ortho)
    store_bin_gradients(
        (re, im), (grad_re, grad_im), gains, dembedding, dgains, series, f, size, ortho
    )


@triton.jit
def sum_by_slot(
    dembedding: tl.tensor, index: tl.tensor, dbank: tl.tensor, slots: tl.tensor, tile: tl.tensor,
    batch: tl.tensor, width: tl.tensor, BANKS: tl.constexpr, PRECISION: tl.constexpr,
    SLOTS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`onehot(index)ᵀ · dembedding`, for rows of `width` values. A matmul needs no atomics."""
    across = tl.cdiv(width, COLUMNS)
    slot, j = span(tile // across * SLOTS, SLOTS), span(tile % across * COLUMNS, COLUMNS)
    if tile // across * SLOTS < slots:
        total, spoiled = (
            tl.zeros([SLOTS, COLUMNS], tl.float32),
            tl.zeros([SLOTS, COLUMNS], tl.float32),
        )
        for first in range(0, batch, DEPTH):
            b = span(first, DEPTH)
            chosen = (slot[:, None] == tl.load(index + b * BANKS, b < batch, -1)[None, :]).to(
                tl.float32
            )
            values = load_matrix(dembedding, b, j, batch, width)
            # Zero times NaN would reach every slot, so such values are counted apart.
            finite = tl.abs(values) < float("inf")
            total = tl.dot(chosen, tl.where(finite, values, 0.0), total, input_precision=PRECISION)
            spoiled = tl.dot(chosen, tl.where(finite, 0.0, 1.0), spoiled, input_precision=PRECISION)
        store_matrix(dbank, slot, j, slots, width, tl.where(spoiled > 0, float("nan"), total))


@triton.jit
def sum_gains(
    dgains: tl.tensor, waves: tl.tensor, dweight: tl.tensor, tile: tl.tensor, parts: tl.tensor,
    length: tl.tensor, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """The inverse real FFT of the sum of the partial gradients."""
    bins, t = length // 2 + 1, span(tile * STEPS, STEPS)
    total = tl.zeros([STEPS], tl.float32)
    for start in range(0, bins, 16):
        sums = tl.zeros([64, 32], tl.float32)
        for first in range(0, parts, 64):
            sums += load_matrix(dgains, span(first, 64), span(2 * start, 32), parts, 2 * bins)
        re, im = tl.split(tl.reshape(tl.sum(sums, 0), [16, 2]))
        f = span(start, 16)
        wave_re, wave_im = load_waves(waves, f, t, length)
        both = re[:, None] * wave_re + im[:, None] * wave_im
        total += tl.sum(both * multiplicity(f, length)[:, None], 0)
    tl.store(dweight + t, total / length, t < length)


@kernel
def spectral_modulate_sums_kernel(
    dembedding: tl.tensor, index: tl.tensor, dbanks: tl.tuple, slots: tl.tuple, dgains: tl.tensor,
    waves: tl.tensor, dweight: tl.tensor, batch: tl.tensor, count: tl.tensor, length: tl.tensor,
    width: tl.tensor,
    BANKS: tl.constexpr, PRECISION: tl.constexpr,
    SLOTS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Sums over the batch. The first programs take the weight, from `count` partial sums, and the
    others a tile of each bank. A bank that needs no gradient has zero slots here."""
    tile = tl.program_id(0)
    if dweight is not None:
        if tile * COLUMNS < length:
            sum_gains(dgains, waves, dweight, tile, count, length, COLUMNS)
        tile -= tl.cdiv(length, COLUMNS)
    if dembedding is not None:  # noqa: SIM102  # this test is the compiler's, the next the device's
        if tile >= 0:
            for i in tl.static_range(BANKS):
                sum_by_slot(
                    dembedding, index + i, dbanks[i], slots[i], tile, batch, width, BANKS,
                    PRECISION, SLOTS, COLUMNS, DEPTH,
                )  # fmt: skip


@kernel
def spectral_modulate_bins_kernel(
    x: tl.tensor, dy: tl.tensor, lookup: tl.tuple, gains: tl.tensor, dembedding: tl.tensor,
    dgains: tl.tensor, size: tl.tuple, ortho: float, leading: tl.tensor,
    BANKS: tl.constexpr, SERIES: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """The step between two FFTs, in place on unnormalised spectra `[series, bins, 2]`.

    Without dy it filters x. With dy it takes that back through the filter, and leaves the same
    gradients as `spectral_modulate_backward`.
    """
    size = (leading, size[1], size[2])
    bins = size[1] // 2 + 1
    series, f = block_of(0, SERIES), block_of(1, BINS)
    inside = (series < size[0])[:, None] & (f < bins)[None, :]
    at = 2 * (series[:, None] * bins + f[None, :])
    gain_re = tl.load(gains + 2 * f, f < bins, 0.0)
    gain_im = tl.load(gains + 2 * f + 1, f < bins, 0.0)
    re, im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    if x is not None:
        embedding = load_embedding(lookup, series, f, size, BANKS)
        re = tl.load(x + at, inside, 0.0) * ortho - embedding
        im = tl.load(x + at + 1, inside, 0.0) * ortho
    edge = (multiplicity(f, size[1]) == 1)[None, :]  # an inverse FFT needs these bins real
    if dy is None:
        check_slots(lookup, series, size, BANKS)
        filtered_re = re * gain_re[None, :] - im * gain_im[None, :] + embedding
        filtered_im = re * gain_im[None, :] + im * gain_re[None, :]
        tl.store(x + at, filtered_re * ortho, inside)
        tl.store(x + at + 1, tl.where(edge, 0.0, filtered_im * ortho), inside)
    else:
        grad_re, grad_im = tl.load(dy + at, inside, 0.0), tl.load(dy + at + 1, inside, 0.0)
        back_re = grad_re * gain_re[None, :] + grad_im * gain_im[None, :]
        back_im = tl.where(edge, 0.0, grad_im * gain_re[None, :] - grad_re * gain_im[None, :])
        tl.store(dy + at, back_re * (ortho * ortho), inside)
        tl.store(dy + at + 1, back_im * (ortho * ortho), inside)
        store_bin_gradients(
            (re, im), (grad_re, grad_im), (gain_re, gain_im), dembedding, dgains, series, f, size,
            ortho,
        )  # fmt: skip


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
        spectral_modulate_forward_kernel, (blocks(series, SERIES), blocks(length, steps)),
        strided(x),
        dense(weight), _lookup(banks, index), planar_dft(length, x.device), strided(y), mean, std,
        size, eps, length**-0.5, BANKS=len(banks), ADJOINT=adjoint, PRECISION=exact_precision(),
        SERIES=SERIES, STEPS=steps, DEPTH=DEPTH, num_warps=8 if steps == WIDEST else 4,
        num_stages=1, **_checks(spectral_modulate_forward_kernel, banks, index),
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
        spectral_modulate_bins_kernel, (blocks(size[0], SERIES), blocks(len(gains), BINS)),
        *spectra,
        _lookup(banks, index), gains, *outputs, size, size[1] ** -0.5,
        BANKS=len(banks), SERIES=SERIES, BINS=BINS, **options,
    )  # fmt: skip


def spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, y: Tensor, *norm: Any
) -> None:
    if x.shape[1] <= LONGEST_BY_DOTS:
        _modulate(x, weight, banks, index, y, *norm)
    elif len(x):  # torch's FFT refuses an empty batch
        spectrum, checks = _spectrum(x, *norm), _checks(spectral_modulate_bins_kernel, banks, index)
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
        spectral_modulate_sums_kernel, (tiles,), *banks, *weight, batch, blocks(batch * channels,
        SERIES),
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
            spectral_modulate_backward_kernel, (blocks(series, SERIES), blocks(bins, BINS)),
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
