"""Spectral modulation, `y = irfft((rfft(x̂) - E) · rfft(weight) + E)`, with x̂ the normalised x.

A short series needs no FFT. The filter is a circular convolution, and the embedding is real, so
`y = x̂·W + E·K`: two dots into one accumulator, with no spectrum in memory.

    W[s, t] = weight[(t - s) mod L] / √L                   read straight from the weight
    K[f, t] = irfft of (1 - rfft(weight)) at bin f alone   formed in registers from `waves`

`waves` is the DFT, `[2, bins, pitch]`: cosines, then negated sines, with rows padded by zeros to a
multiple of 16. The dots are quadratic in the length, so a longer series takes one kernel between
two of torch's FFTs. Where eps is None, x̂ is x.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch, power_of_two, warps_for
from .norm import centred, instance_norm_backward, instance_norm_forward, moments
from .series import Series, Shape, load_steps, series_sizes, store_steps
from .sums import floats, pair_sums
from .tables import planar_dft
from .tiles import Tile, block, dot, load, matrix, own_block, pairs, span, store, vector

LONGEST_BY_DOTS, BINS = 128, 32
SERIES, DEPTH = tl.constexpr(32), tl.constexpr(16)
ITEMS, COLUMNS, TAPS = tl.constexpr(16), tl.constexpr(128), tl.constexpr(32)  # of the batch's sums


class Lookup(NamedTuple):
    """The embedding is the sum of one slot of each bank. `chosen` is `[batch, banks]`."""

    banks: tl.tuple
    slot_counts: tl.tuple  # floats, since an integer 1 would become a constant
    chosen: tl.tensor


@triton.jit
def load_embedding(lookup: Lookup, series: tl.tensor, f: tl.tensor, shape: Shape) -> tl.tensor:
    """`[series, f]`. The assertion holds only in a launch that has `bounds`."""
    bins, present = shape.length // 2 + 1, series < shape.series
    total = tl.zeros([series.shape[0], f.shape[0]], tl.float32)
    BANKS: tl.constexpr = 0 if lookup is None else len(lookup.banks)
    for i in tl.static_range(BANKS):
        slot = tl.load(lookup.chosen + series // shape.channels * BANKS + i, present, 0)
        exists = (slot >= 0) & (slot < lookup.slot_counts[i])
        tl.device_assert(exists, "index is out of range")
        row = slot * shape.channels + series % shape.channels
        inside = (present & exists)[:, None] & (f < bins)[None, :]
        total += load(lookup.banks[i], Tile(row[:, None] * bins + f[None, :], inside))
    return total


@triton.jit
def load_waves(waves: tl.tensor, f: tl.tensor, t: tl.tensor, length: tl.tensor) -> tl.tuple:
    """`[f, t]` of the DFT's real and imaginary parts."""
    bins, pitch = length // 2 + 1, (length + 15) // 16 * 16
    tile = matrix(f, t, bins, pitch)
    return load(waves, tile), load(waves + bins * pitch, tile)


@triton.jit
def multiplicity(f: tl.tensor, length: tl.tensor) -> tl.tensor:
    """How many bins of the full spectrum a bin of the real one stands for."""
    return tl.where((f == 0) | (2 * f == length), 1.0, 2.0)


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_forward_kernel(
    x: Series, weight: tl.tensor, lookup: Lookup, waves: tl.tensor, y: Series, mean: tl.tensor,
    std: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, eps: tl.tensor,
    ortho: float, ADJOINT: tl.constexpr, PRECISION: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """With ADJOINT it gives `x·Wᵀ`, for backward."""
    shape, series, t = Shape(count, length, channels), own_block(0, SERIES), tl.arange(0, STEPS)
    origin, offset, spread = moments(x, series, shape, eps, length - 1.0, 64)
    store(mean, vector(series, count), origin + offset)
    store(std, vector(series, count), spread)
    total = tl.zeros([SERIES, STEPS], tl.float32)
    for first in range(0, length, DEPTH):
        s = first + tl.arange(0, DEPTH)
        lag = s[:, None] - t[None, :] if ADJOINT else t[None, :] - s[:, None]
        inside = (s < length)[:, None] & (t < length)[None, :]
        taps = load(weight, Tile(tl.where(lag < 0, lag + length, lag), inside))
        values = centred(x, series, s, shape, origin, offset) * (ortho / spread)[:, None]
        total = dot(values, taps, total, PRECISION)
    if lookup is not None:
        filter_taps = load(weight, vector(t, length))[None, :] * ortho
        for first in range(0, length // 2 + 1, DEPTH):
            f = first + tl.arange(0, DEPTH)
            wave_re, wave_im = load_waves(waves, f, t, length)
            gain_re, gain_im = tl.sum(filter_taps * wave_re, 1), tl.sum(filter_taps * wave_im, 1)
            passed = (1 - gain_re)[:, None] * wave_re - gain_im[:, None] * wave_im
            embedding = load_embedding(lookup, series, f, shape)
            embedding *= (multiplicity(f, length) * ortho)[None, :]
            total = dot(embedding, passed, total, PRECISION)
    store_steps(y, series, t, shape, total)


@triton.jit
def store_bin_gradients(
    re: tl.tensor, im: tl.tensor, grad_re: tl.tensor, grad_im: tl.tensor, gain_re: tl.tensor,
    gain_im: tl.tensor, dembedding: tl.tensor, dgains: tl.tensor, series: tl.tensor, f: tl.tensor,
    shape: Shape, ortho: float,
) -> None:  # fmt: skip
    """From the orthonormal spectrum of x̂ less the embedding, and the unnormalised one of dy.

    `dembedding` is `[series, bins]`, and `dgains` holds one partial sum for each program.
    """
    bins, filtered = shape.length // 2 + 1, grad_re * gain_re + grad_im * gain_im
    through = (grad_re - filtered) * (multiplicity(f, shape.length) * ortho)[None, :]
    store(dembedding, matrix(series, f, shape.series, bins), through)
    sum_re, sum_im = tl.sum(grad_re * re + grad_im * im, 0), tl.sum(grad_im * re - grad_re * im, 0)
    store(dgains, pairs(vector(f, bins, tl.program_id(0))), tl.join(sum_re, sum_im))


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_backward_kernel(
    x: Series, dy: Series, weight: tl.tensor, lookup: Lookup, waves: tl.tensor,
    dembedding: tl.tensor, dgains: tl.tensor, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, eps: tl.tensor, ortho: float, PRECISION: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of each series' embedding and of the filter, from spectra taken as dots."""
    shape, series = Shape(count, length, channels), own_block(0, SERIES)
    f = tl.program_id(1) * BINS + tl.arange(0, BINS)
    origin, offset, spread = moments(x, series, shape, eps, length - 1.0, 32)
    re, im = tl.zeros([SERIES, BINS], tl.float32), tl.zeros([SERIES, BINS], tl.float32)
    grad_re, grad_im = re, im
    gain_re, gain_im = tl.zeros([BINS], tl.float32), tl.zeros([BINS], tl.float32)
    for first in range(0, length, DEPTH):
        t = span(first, DEPTH)
        wave_re, wave_im = load_waves(waves, f, t, length)
        taps = load(weight, vector(t, length))[None, :] * ortho
        gain_re += tl.sum(taps * wave_re, 1)
        gain_im += tl.sum(taps * wave_im, 1)
        wave_re, wave_im = tl.trans(wave_re), tl.trans(wave_im)
        grad = load_steps(dy, series, t, shape)
        grad_re = dot(grad, wave_re, grad_re, PRECISION)
        grad_im = dot(grad, wave_im, grad_im, PRECISION)
        if dgains is not None:
            values = centred(x, series, t, shape, origin, offset) * (ortho / spread)[:, None]
            re = dot(values, wave_re, re, PRECISION)
            im = dot(values, wave_im, im, PRECISION)
    re -= load_embedding(lookup, series, f, shape)
    store_bin_gradients(
        re, im, grad_re, grad_im, gain_re[None, :], gain_im[None, :], dembedding, dgains, series, f,
        shape, ortho,
    )  # fmt: skip


@triton.jit(do_not_specialize=["count"])
def spectral_modulate_bins_kernel(
    x: tl.tensor, dy: tl.tensor, lookup: Lookup, gains: tl.tensor, dembedding: tl.tensor,
    dgains: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, ortho: float,
    BINS: tl.constexpr,
) -> None:  # fmt: skip
    """The step between two FFTs, in place on unnormalised spectra `[series, bins, 2]`.

    Without dy it filters x. With dy it takes that back through the filter, and leaves the same
    gradients as `spectral_modulate_backward_kernel`.
    """
    shape, bins = Shape(count, length, channels), length // 2 + 1
    series, f = own_block(0, SERIES), own_block(1, BINS)
    tile = pairs(matrix(series, f, count, bins))
    embedding = load_embedding(lookup, series, f, shape)
    gain_re = load(gains, vector(2 * f, 2 * bins))[None, :]
    gain_im = load(gains, vector(2 * f + 1, 2 * bins))[None, :]
    re, im = tl.split(load(x, tile) * ortho)
    re -= embedding
    if dy is None:
        new_re, new_im = re * gain_re - im * gain_im + embedding, re * gain_im + im * gain_re
    else:
        grad_re, grad_im = tl.split(load(dy, tile))
        store_bin_gradients(
            re, im, grad_re, grad_im, gain_re, gain_im, dembedding, dgains, series, f, shape, ortho
        )
        new_re = (grad_re * gain_re + grad_im * gain_im) * ortho
        new_im = (grad_im * gain_re - grad_re * gain_im) * ortho
    new_im = tl.where((multiplicity(f, length) == 1)[None, :], 0.0, new_im)  # as irfft needs it
    tl.debug_barrier()  # the compiler may let a second thread load the value that this overwrites
    store(x if dy is None else dy, tile, tl.join(new_re, new_im) * ortho)


@triton.jit(do_not_specialize=["batch", "parts"])
def spectral_modulate_sums_kernel(
    dembedding: tl.tensor, dlookup: Lookup, dgains: tl.tensor, waves: tl.tensor, dweight: tl.tensor,
    batch: tl.tensor, parts: tl.tensor, length: tl.tensor, width: tl.tensor,
) -> None:  # fmt: skip
    """Sums over the batch. The first programs take the inverse real FFT of the summed `dgains`.

    Each other gathers, for a tile of one slot of each bank, the rows that chose it: so each is read
    once. `dlookup` holds the banks' gradients, with zero slots for a bank that needs none.
    """
    tile, bins = tl.program_id(0), length // 2 + 1
    if dweight is not None:
        if tile * TAPS < length:
            t, taps = block(tile, TAPS), tl.zeros([TAPS], tl.float32)
            for start in range(0, bins, 16):
                re, im = pair_sums(dgains + 2 * start, parts, 2 * (bins - start), 2 * bins)
                wave_re, wave_im = load_waves(waves, span(start, 16), t, length)
                both = re[:, None] * wave_re + im[:, None] * wave_im
                taps += tl.sum(both * multiplicity(span(start, 16), length)[:, None], 0)
            store(dweight, vector(t, length), taps / length)
        tile -= tl.cdiv(length, TAPS)
    slot, j = tile // tl.cdiv(width, COLUMNS), block(tile % tl.cdiv(width, COLUMNS), COLUMNS)
    BANKS: tl.constexpr = 0 if dlookup is None else len(dlookup.banks)
    for i in tl.static_range(BANKS):
        if (tile >= 0) & (slot < dlookup.slot_counts[i]):
            total = tl.zeros([ITEMS, COLUMNS], tl.float32)
            for first in range(0, batch, ITEMS):
                b = span(first, ITEMS)
                chose = tl.load(dlookup.chosen + b * BANKS + i, b < batch, -1) == slot
                total += load(dembedding, matrix(tl.where(chose, b, batch), j, batch, width))
            store(dlookup.banks[i], vector(j, width, slot), tl.sum(total, 0))


def _lookup(banks: Sequence[Tensor | None], index: Tensor) -> Lookup | None:
    given = [bank for bank in banks if bank is not None]
    counts = tuple(0.0 if bank is None else float(len(bank)) for bank in banks)
    dense = ((given[0] if bank is None else bank).contiguous() for bank in banks)
    return Lookup(tuple(dense), counts, index.contiguous()) if given else None


def _over_series(kernel: Any, like: Tensor, across: int, **arguments: Any) -> None:
    sizes = series_sizes(like)
    grid = blocks(sizes["count"], SERIES), across
    launch(kernel, grid, **sizes, ortho=like.shape[1] ** -0.5, **arguments)


def _by_dots(x: Tensor, **arguments: Any) -> None:
    steps, waves = power_of_two(x.shape[1]), planar_dft(x.shape[1], x.device)
    _over_series(
        spectral_modulate_forward_kernel, x, 1, x=x, waves=waves, STEPS=steps, **arguments,
        num_stages=1, num_warps=8 if steps > 64 else warps_for(SERIES.value, steps),
    )  # fmt: skip


def _over_bins(like: Tensor, weight: Tensor, **arguments: Any) -> None:
    gains = torch.view_as_real(torch.fft.rfft(weight.float(), norm="ortho"))
    across = blocks(len(gains), BINS)
    _over_series(spectral_modulate_bins_kernel, like, across, gains=gains, BINS=BINS, **arguments)


def _series(spectrum: Tensor, into: Tensor) -> None:
    into.copy_(torch.fft.irfft(torch.view_as_complex(spectrum), into.shape[1], norm="forward").mT)


def _spectrum(
    x: Tensor, eps: float | None = None, mean: Tensor | None = None, std: Tensor | None = None
) -> Tensor:
    """`[B, C, bins, 2]` of x̂."""
    if eps is not None:
        normed = floats(x, *x.mT.shape).mT
        instance_norm_forward(x, None, None, eps, True, False, False, normed, mean, std)
        x = normed
    series = x.mT.to(torch.float32, memory_format=torch.contiguous_format).contiguous()
    return torch.view_as_real(torch.fft.rfft(series)).contiguous()


def norm_spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float | None,
    y: Tensor, mean: Tensor | None, std: Tensor | None,
) -> None:  # fmt: skip
    bounds = {f"index[:, {i}]": (index[:, i], len(bank)) for i, bank in enumerate(banks)}
    shared: dict[str, Any] = {"weight": weight, "lookup": _lookup(banks, index), "bounds": bounds}
    if x.shape[1] <= LONGEST_BY_DOTS:
        _by_dots(x, y=y, eps=eps, mean=mean, std=std, ADJOINT=False, **shared)
    elif x.numel():  # torch's FFT refuses an empty batch
        spectrum = _spectrum(x, eps, mean, std)
        _over_bins(x, x=spectrum, **shared)
        _series(spectrum, y)


def spectral_modulate_forward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, y: Tensor
) -> None:
    norm_spectral_modulate_forward(x, weight, banks, index, None, y, None, None)


def spectral_modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, dy: Tensor, dx: Tensor | None,
    dweight: Tensor | None, dbanks: list[Tensor | None], eps: float | None = None,
) -> None:  # fmt: skip
    """dx is the gradient of x̂."""
    (batch, length, channels), lookup = x.shape, _lookup(banks, index)
    bins, programs = length // 2 + 1, blocks(batch * channels, SERIES)
    slots = max((len(dbank) for dbank in dbanks if dbank is not None), default=0)
    tiles = slots * blocks(channels * bins, COLUMNS)
    dembedding = floats(x, batch * channels, bins) if slots else None
    dgains = None if dweight is None else floats(x, programs, bins, 2)
    shared: dict[str, Any] = {"dembedding": dembedding, "dgains": dgains}
    if length > LONGEST_BY_DOTS and programs:
        spectrum, grad = None if dweight is None else _spectrum(x, eps), _spectrum(dy)
        _over_bins(x, weight, x=spectrum, dy=grad, lookup=lookup, **shared)
        if dx is not None:
            _series(grad, dx)
        if dgains is not None and dweight is not None:
            dweight.copy_(torch.fft.irfft(torch.view_as_complex(dgains.sum(0)), length))
        dweight = None  # the sums are left with the banks
    else:
        shared["waves"] = planar_dft(length, x.device)
        tiles += 0 if dweight is None else blocks(length, TAPS)
        if tiles:
            _over_series(
                spectral_modulate_backward_kernel, x, blocks(bins, 2 * BINS), x=x, dy=dy, eps=eps,
                weight=weight, lookup=lookup, **shared, BINS=2 * BINS, num_warps=8, num_stages=1,
            )  # fmt: skip
        if dx is not None:
            _by_dots(dy, weight=weight, y=dx, ADJOINT=True)
    launch(
        spectral_modulate_sums_kernel, (tiles,), **shared, dweight=dweight, batch=batch,
        dlookup=_lookup(dbanks, index), parts=programs, length=length, width=channels * bins,
    )  # fmt: skip


def norm_spectral_modulate_backward(
    x: Tensor, weight: Tensor, banks: list[Tensor], index: Tensor, eps: float,
    dy: Tensor, dmean: Tensor | None, dstd: Tensor | None,
    dx: Tensor | None, dweight: Tensor | None, dbanks: list[Tensor | None],
) -> None:  # fmt: skip
    dnormed = None if dx is None else torch.empty_like(dx, dtype=torch.float32)
    spectral_modulate_backward(x, weight, banks, index, dy, dnormed, dweight, dbanks, eps)
    if dnormed is not None:
        norm = None, None, eps, True, False, False
        instance_norm_backward(x, *norm, None, None, dnormed, dmean, dstd, dx, None, None)
