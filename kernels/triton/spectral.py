"""Spectral modulation, `y = irfft((rfft(x̂) - E) · rfft(weight) + E)`, with x̂ the normalised x.

A short series needs no FFT. The filter is a circular convolution, and the embedding is real, so
`y = x̂·W + E·K`: two dots into one accumulator, with no spectrum in memory.

    W[s, t] = weight[(t - s) mod L] / √L                   read straight from the weight
    K[f, t] = irfft of (1 - rfft(weight)) at bin f alone   formed in registers from `waves`

`waves` is the DFT, `[2, bins, pitch]`: cosines, then negated sines, with rows padded by zeros to a
multiple of 16. The dots are quadratic in the length, so a longer series takes one kernel between
two of torch's FFTs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import triton
import triton.language as tl

from .indices import checked_by
from .launch import blocks, launch, power_of_two, warps_for
from .norm import centred, instance_norm_backward, instance_norm_forward, moments
from .series import Series, Shape, load_steps, series_sizes, store_steps
from .sums import floats
from .tables import planar_dft
from .tiles import block_of, dot, load, load_matrix, load_vector, span, store_matrix

LONGEST_BY_DOTS = 128
SERIES, BINS, DEPTH = 32, 32, 16
ITEMS, COLUMNS, STEPS = 16, 128, 32  # of the sums over the batch


class Lookup(NamedTuple):
    """The embedding is the sum of one slot of each bank. `chosen` is `[batch, banks]`."""

    banks: tl.tuple
    slot_counts: tl.tuple
    chosen: tl.tensor


@triton.jit
def load_embedding(
    lookup: Lookup, series: tl.tensor, f: tl.tensor, shape: Shape, BANKS: tl.constexpr
) -> tl.tensor:
    """`[series, f]`. The assertion holds only in a launch that is `checked_by` it."""
    bins, present = shape.length // 2 + 1, series < shape.series
    total = tl.zeros([series.shape[0], f.shape[0]], tl.float32)
    for i in tl.static_range(BANKS):
        slot = tl.load(lookup.chosen + series // shape.channels * BANKS + i, present, 0)
        exists = (slot >= 0) & (slot < lookup.slot_counts[i])
        tl.device_assert(exists, "index is out of range")
        row = lookup.banks[i] + (slot * shape.channels + series % shape.channels) * bins
        inside = (present & exists)[:, None] & (f < bins)[None, :]
        total += load(row[:, None] + f[None, :], inside)
    return total


@triton.jit
def load_waves(waves: tl.tensor, f: tl.tensor, t: tl.tensor, length: tl.tensor) -> tl.tuple:
    """`[f, t]` of the DFT's real and imaginary parts."""
    bins, pitch = length // 2 + 1, (length + 15) // 16 * 16
    sines = waves + bins * pitch
    return load_matrix(waves, f, t, bins, pitch), load_matrix(sines, f, t, bins, pitch)


@triton.jit
def multiplicity(f: tl.tensor, length: tl.tensor) -> tl.tensor:
    """How many bins of the full spectrum a bin of the real one stands for."""
    return tl.where((f == 0) | (2 * f == length), 1.0, 2.0)


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_forward_kernel(
    x: Series, weight: tl.tensor, lookup: Lookup, waves: tl.tensor, y: Series, mean: tl.tensor,
    std: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, eps: float,
    ortho: float, BANKS: tl.constexpr, ADJOINT: tl.constexpr, PRECISION: tl.constexpr,
    SERIES: tl.constexpr, STEPS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With mean and std it normalises x first. With ADJOINT it gives `x·Wᵀ`, for backward."""
    shape, series, t = Shape(count, length, channels), block_of(0, SERIES), tl.arange(0, STEPS)
    origin, offset = tl.zeros([SERIES], tl.float32), tl.zeros([SERIES], tl.float32)
    scale = tl.full([SERIES], ortho, tl.float32)
    if mean is not None:
        origin, offset, spread = moments(x, series, shape, eps, length - 1.0, 64)
        tl.store(mean + series, origin + offset, series < count)
        tl.store(std + series, spread, series < count)
        scale /= spread
    total = tl.zeros([SERIES, STEPS], tl.float32)
    for first in range(0, length, DEPTH):
        s = first + tl.arange(0, DEPTH)
        lag = s[:, None] - t[None, :] if ADJOINT else t[None, :] - s[:, None]
        inside = (s < length)[:, None] & (t < length)[None, :]
        taps = load(weight + tl.where(lag < 0, lag + length, lag), inside)
        values = centred(x, series, s.to(tl.int64), shape, origin, offset) * scale[:, None]
        total = dot(values, taps, total, PRECISION)
    if BANKS > 0:
        filter_taps = load_vector(weight, t, length)[None, :] * ortho
        for first in range(0, length // 2 + 1, DEPTH):
            f = first + tl.arange(0, DEPTH)
            wave_re, wave_im = load_waves(waves, f, t, length)
            gain_re, gain_im = tl.sum(filter_taps * wave_re, 1), tl.sum(filter_taps * wave_im, 1)
            passed = (1 - gain_re)[:, None] * wave_re - gain_im[:, None] * wave_im
            embedding = load_embedding(lookup, series, f, shape, BANKS)
            embedding *= (multiplicity(f, length) * ortho)[None, :]
            total = dot(embedding, passed, total, PRECISION)
    store_steps(y, series, t.to(tl.int64), shape, total)


@triton.jit
def store_bin_gradients(
    re: tl.tensor, im: tl.tensor, grad_re: tl.tensor, grad_im: tl.tensor, gain_re: tl.tensor,
    gain_im: tl.tensor, dembedding: tl.tensor, dgains: tl.tensor, series: tl.tensor, f: tl.tensor,
    shape: Shape, ortho: float,
) -> None:  # fmt: skip
    """From the orthonormal spectrum of x̂ less the embedding, and the unnormalised one of dy.

    `dembedding` is `[series, bins]`, and `dgains` holds one partial sum for each program.
    """
    bins = shape.length // 2 + 1
    if dembedding is not None:
        filtered = grad_re * gain_re[None, :] + grad_im * gain_im[None, :]
        through = (grad_re - filtered) * (multiplicity(f, shape.length) * ortho)[None, :]
        store_matrix(dembedding, series, f, shape.series, bins, through)
    if dgains is not None:
        own = dgains + 2 * (tl.program_id(0).to(tl.int64) * bins + f)
        tl.store(own, tl.sum(grad_re * re + grad_im * im, 0), f < bins)
        tl.store(own + 1, tl.sum(grad_im * re - grad_re * im, 0), f < bins)


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_backward_kernel(
    x: Series, dy: Series, weight: tl.tensor, lookup: Lookup, waves: tl.tensor,
    dembedding: tl.tensor, dgains: tl.tensor, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, eps: float, ortho: float,
    NORMALIZE: tl.constexpr, BANKS: tl.constexpr, PRECISION: tl.constexpr,
    SERIES: tl.constexpr, BINS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of each series' embedding and of the filter, from spectra taken as dots."""
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    f = tl.program_id(1) * BINS + tl.arange(0, BINS)
    origin, offset = tl.zeros([SERIES], tl.float32), tl.zeros([SERIES], tl.float32)
    scale = tl.full([SERIES], ortho, tl.float32)
    if NORMALIZE and dgains is not None:
        origin, offset, spread = moments(x, series, shape, eps, length - 1.0, 32)
        scale /= spread
    re, im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    grad_re, grad_im = re, im
    gain_re, gain_im = tl.zeros([BINS], tl.float32), tl.zeros([BINS], tl.float32)
    for first in range(0, length, DEPTH):
        t = span(first, DEPTH)
        wave_re, wave_im = load_waves(waves, f, t, length)
        taps = load_vector(weight, t, length)[None, :] * ortho
        gain_re += tl.sum(taps * wave_re, 1)
        gain_im += tl.sum(taps * wave_im, 1)
        wave_re, wave_im = tl.trans(wave_re), tl.trans(wave_im)
        grad = load_steps(dy, series, t, shape)
        grad_re = dot(grad, wave_re, grad_re, PRECISION)
        grad_im = dot(grad, wave_im, grad_im, PRECISION)
        if dgains is not None:
            values = centred(x, series, t, shape, origin, offset) * scale[:, None]
            re = dot(values, wave_re, re, PRECISION)
            im = dot(values, wave_im, im, PRECISION)
    if dgains is not None:
        re -= load_embedding(lookup, series, f, shape, BANKS)
    store_bin_gradients(
        re, im, grad_re, grad_im, gain_re, gain_im, dembedding, dgains, series, f, shape, ortho
    )


@triton.jit
def sum_by_slot(
    dembedding: tl.tensor, index: tl.tensor, dbank: tl.tensor, slots: tl.tensor, tile: tl.tensor,
    batch: tl.tensor, width: tl.tensor, BANKS: tl.constexpr, ITEMS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Gathers for one slot the rows that chose it, so each is read once, and with no atomics."""
    across = tl.cdiv(width, COLUMNS)
    slot, j = (tile // across).to(tl.int64), span(tile % across * COLUMNS, COLUMNS)
    if slot < slots:
        total = tl.zeros([ITEMS, COLUMNS], tl.float32)
        for first in range(0, batch, ITEMS):
            b = span(first, ITEMS)
            row = tl.where(tl.load(index + b * BANKS, b < batch, -1) == slot, b, batch)
            total += load_matrix(dembedding, row, j, batch, width)
        tl.store(dbank + slot * width + j, tl.sum(total, 0), j < width)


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


@triton.jit(do_not_specialize=["batch", "parts"])
def spectral_modulate_sums_kernel(
    dembedding: tl.tensor, dlookup: Lookup, dgains: tl.tensor, waves: tl.tensor, dweight: tl.tensor,
    batch: tl.tensor, parts: tl.tensor, length: tl.tensor, width: tl.tensor, BANKS: tl.constexpr,
    ITEMS: tl.constexpr, COLUMNS: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """Sums over the batch. The first programs take the weight, and the others a tile of each bank.

    `dlookup` holds the banks' gradients, with zero slots for a bank that needs none.
    """
    tile = tl.program_id(0)
    if dweight is not None:
        if tile * STEPS < length:
            sum_gains(dgains, waves, dweight, tile, parts, length, STEPS)
        tile -= tl.cdiv(length, STEPS)
    if dembedding is not None:  # noqa: SIM102  # this test is the compiler's, the next the device's
        if tile >= 0:
            for i in tl.static_range(BANKS):
                sum_by_slot(
                    dembedding, dlookup.chosen + i, dlookup.banks[i], dlookup.slot_counts[i], tile,
                    batch, width, BANKS, ITEMS, COLUMNS,
                )  # fmt: skip


@triton.jit
def pairs_at(x: tl.tensor, at: tl.tensor) -> tl.tensor:
    return x + 2 * tl.expand_dims(at, -1) + tl.arange(0, 2)


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_bins_kernel(
    x: tl.tensor, dy: tl.tensor, lookup: Lookup, gains: tl.tensor, dembedding: tl.tensor,
    dgains: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, ortho: float,
    BANKS: tl.constexpr, SERIES: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """The step between two FFTs, in place on unnormalised spectra `[series, bins, 2]`.

    Without dy it filters x. With dy it takes that back through the filter, and leaves the same
    gradients as `spectral_modulate_backward_kernel`.
    """
    shape, bins = Shape(count, length, channels), length // 2 + 1
    series, f = block_of(0, SERIES), block_of(1, BINS)
    at = series[:, None] * bins + f[None, :]
    inside = ((series < count)[:, None] & (f < bins)[None, :])[:, :, None]
    gain_re, gain_im = load_vector(gains, 2 * f, 2 * bins), load_vector(gains, 2 * f + 1, 2 * bins)
    re, im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    if x is not None:
        embedding = load_embedding(lookup, series, f, shape, BANKS)
        re, im = tl.split(tl.load(pairs_at(x, at), inside, 0.0) * ortho)
        re -= embedding
    if dy is None:
        result, factor = x, ortho
        new_re = re * gain_re[None, :] - im * gain_im[None, :] + embedding
        new_im = re * gain_im[None, :] + im * gain_re[None, :]
    else:
        result, factor = dy, ortho * ortho
        grad_re, grad_im = tl.split(tl.load(pairs_at(dy, at), inside, 0.0))
        new_re = grad_re * gain_re[None, :] + grad_im * gain_im[None, :]
        new_im = grad_im * gain_re[None, :] - grad_re * gain_im[None, :]
        store_bin_gradients(
            re, im, grad_re, grad_im, gain_re, gain_im, dembedding, dgains, series, f, shape, ortho
        )
    new_im = tl.where((multiplicity(f, length) == 1)[None, :], 0.0, new_im)  # as irfft needs it
    tl.debug_barrier()  # the compiler may let a second thread load the value that this overwrites
    tl.store(pairs_at(result, at), tl.join(new_re, new_im) * factor, inside)


def _lookup(banks: Sequence[Tensor], index: Tensor) -> Lookup | None:
    dense = tuple(bank.contiguous() for bank in banks)
    return Lookup(dense, tuple(map(len, banks)), index.contiguous()) if banks else None


def _checks(kernel: Any, banks: Sequence[Tensor], index: Tensor) -> dict[str, bool]:
    columns = {f"index[:, {i}]": (index[:, i], len(bank)) for i, bank in enumerate(banks)}
    return checked_by(kernel, columns)


def _by_dots(
    x: Tensor, weight: Tensor, banks: Sequence[Tensor], index: Tensor, y: Tensor, eps: float = 0.0,
    mean: Tensor | None = None, std: Tensor | None = None, adjoint: bool = False,
) -> None:  # fmt: skip
    sizes, length = series_sizes(x), x.shape[1]
    kernel, steps = spectral_modulate_forward_kernel, power_of_two(length)
    launch(
        kernel, (blocks(sizes["count"], SERIES),), x=x, weight=weight, lookup=_lookup(banks, index),
        waves=planar_dft(length, x.device), y=y, mean=mean, std=std, **sizes, eps=eps,
        ortho=length**-0.5, BANKS=len(banks), ADJOINT=adjoint, SERIES=SERIES, STEPS=steps,
        DEPTH=DEPTH, num_stages=1, num_warps=8 if steps > 64 else warps_for(SERIES, steps),
        **_checks(kernel, banks, index),
    )  # fmt: skip


def _spectrum(x: Tensor, eps: float | None = None, *moments: Tensor) -> Tensor:
    """`[B, C, bins, 2]` of x, or with eps of x normalised."""
    if eps is not None:
        normed = floats(x, *x.mT.shape).mT
        kept = moments or [floats(x, len(x), 1, x.shape[2]) for _ in range(2)]
        instance_norm_forward(x, None, None, eps, True, False, False, normed, *kept)
        x = normed
    series = x.mT.to(torch.float32, memory_format=torch.contiguous_format).contiguous()
    return torch.view_as_real(torch.fft.rfft(series)).contiguous()


def _series(spectrum: Tensor, into: Tensor) -> None:
    into.copy_(torch.fft.irfft(torch.view_as_complex(spectrum), into.shape[1], norm="forward").mT)


def _over_bins(
    like: Tensor, weight: Tensor, banks: Sequence[Tensor], index: Tensor, **arguments: Any
) -> None:
    sizes = series_sizes(like)
    gains = torch.view_as_real(torch.fft.rfft(weight.float(), norm="ortho"))
    launch(
        spectral_modulate_bins_kernel, (blocks(sizes["count"], SERIES), blocks(len(gains), BINS)),
        lookup=_lookup(banks, index), gains=gains, **sizes, ortho=like.shape[1] ** -0.5,
        BANKS=len(banks), SERIES=SERIES, BINS=BINS, **arguments,
    )  # fmt: skip


def spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, y: Tensor, *norm: Any
) -> None:
    if x.shape[1] <= LONGEST_BY_DOTS:
        _by_dots(x, weight, banks, index, y, *norm)
    elif x.numel():  # torch's FFT refuses an empty batch
        checks = _checks(spectral_modulate_bins_kernel, banks, index)
        spectrum = _spectrum(x, *norm)
        _over_bins(x, weight, banks, index, x=spectrum, **checks)
        _series(spectrum, y)


def norm_spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    y: Tensor, mean: Tensor, std: Tensor,
) -> None:  # fmt: skip
    spectral_modulate_forward(x, weight, banks, index, y, eps, mean, std)


def _sum_gradients(
    x: Tensor, index: Tensor, dembedding: Tensor | None, dbanks: list[Tensor | None],
    dgains: Tensor | None = None, dweight: Tensor | None = None,
) -> None:  # fmt: skip
    batch, length, channels = x.shape
    width, dlookup, waves = channels * (length // 2 + 1), None, None
    slots = tuple(0 if dbank is None else len(dbank) for dbank in dbanks)
    tiles = max(slots, default=0) * blocks(width, COLUMNS)
    if dembedding is not None:  # where a bank has no gradient, any pointer will do
        pointers = tuple(dembedding if dbank is None else dbank for dbank in dbanks)
        dlookup = Lookup(pointers, slots, index.contiguous())
    if dweight is not None:
        tiles, waves = tiles + blocks(length, STEPS), planar_dft(length, x.device)
    launch(
        spectral_modulate_sums_kernel, (tiles,), dembedding=dembedding, dlookup=dlookup,
        dgains=dgains, waves=waves, dweight=dweight, batch=batch, length=length, width=width,
        parts=blocks(batch * channels, SERIES), BANKS=len(dbanks), ITEMS=ITEMS, COLUMNS=COLUMNS,
        STEPS=STEPS,
    )  # fmt: skip


def _through_filter(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float | None, dy: Tensor,
    dnormed: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    """Fills the gradients of the normalised x, the weight and the banks."""
    sizes, length = series_sizes(x), x.shape[1]
    bins, programs = length // 2 + 1, blocks(sizes["count"], SERIES)
    wanted = any(dbank is not None for dbank in dbanks)
    dembedding = floats(x, sizes["count"], bins) if wanted else None
    dgains = None if dweight is None else floats(x, programs, bins, 2)
    if length > LONGEST_BY_DOTS and programs:
        spectrum, grad = None if dweight is None else _spectrum(x, eps), _spectrum(dy)
        _over_bins(
            x, weight, banks, index, x=spectrum, dy=grad, dembedding=dembedding, dgains=dgains
        )
        if dnormed is not None:
            _series(grad, dnormed)
        if dgains is not None and dweight is not None:
            dweight.copy_(torch.fft.irfft(torch.view_as_complex(dgains.sum(0)), length))
        _sum_gradients(x, index, dembedding, dbanks)
    else:
        if wanted or dweight is not None:
            launch(
                spectral_modulate_backward_kernel, (programs, blocks(bins, 2 * BINS)), x=x, dy=dy,
                weight=weight, **sizes, dgains=dgains, lookup=_lookup(banks, index),
                waves=planar_dft(length, x.device), eps=eps or 0.0, ortho=length**-0.5,
                NORMALIZE=eps is not None, BANKS=len(banks), SERIES=SERIES, BINS=2 * BINS,
                DEPTH=DEPTH, num_warps=8, num_stages=1, dembedding=dembedding,
            )  # fmt: skip
            _sum_gradients(x, index, dembedding, dbanks, dgains, dweight)
        if dnormed is not None:
            _by_dots(dy, weight, (), index, dnormed, adjoint=True)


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
    dnormed = None if dx is None else torch.empty_like(dx, dtype=torch.float32)
    _through_filter(x, weight, banks, index, eps, dy, dnormed, dweight, dbanks)
    if dnormed is not None:
        norm = None, None, eps, True, False, False
        instance_norm_backward(x, *norm, None, None, dnormed, dmean, dstd, dx, None, None)
