"""Spectral modulation: as matrix products for a short series, and between FFTs for a long one.

The op is linear: y = x·K + E·P, where K[u, t] = weight[t - u] / √L is a circulant that is read
straight from the weight, and row f of P is irfft((1 - W)·unit_f).
"""

import triton.language as tl
from tsfast.kernels.norm import centred, moments
from tsfast.kernels.tiles import (
    block_of,
    kernel,
    led_by,
    load_matrix,
    load_steps,
    span,
    split_block,
    store_steps,
)


@kernel
def modulate(
    x: tl.tuple, banks: tl.tuple, index: tl.tensor, weight: tl.tensor, passed: tl.tensor,
    y: tl.tuple,
    mean: tl.tensor, std: tl.tensor, size: tl.tuple, eps: float, ortho: float,
    leading: tl.tensor,
    BANKS: tl.constexpr, TRANSPOSE: tl.constexpr, PRECISION: tl.constexpr,
    SERIES: tl.constexpr, STEPS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Normalises first if `mean` is given. With TRANSPOSE and no banks it is its own backward."""
    size = led_by(leading, size)
    length, channels = size[1], size[2]
    series, t = split_block(length, SERIES, STEPS)
    valid = series < size[0]
    origin, offset = tl.zeros([SERIES], tl.float32), tl.zeros([SERIES], tl.float32)
    scale = tl.full([SERIES], ortho, tl.float32)
    if mean is not None:
        origin, offset, spread = moments(x, series, size, eps, length - 1, DEPTH)
        scale /= spread
        writer = valid & (tl.min(t) == 0)
        tl.store(mean + series, origin + offset, writer)
        tl.store(std + series, spread, writer)

    total = tl.zeros([SERIES, STEPS], tl.float32)
    column = t.to(tl.int32)
    for start in range(0, length, DEPTH):
        u = span(start, DEPTH)
        lag = column[None, :] - u.to(tl.int32)[:, None]
        if TRANSPOSE:
            lag = -lag
        inside = (u < length)[:, None] & (t < length)[None, :]
        circulant = tl.load(weight + tl.where(lag < 0, lag + length, lag), inside, 0.0)
        values = centred(x, series, u, size, origin, offset)
        total = tl.dot(values, circulant, total, input_precision=PRECISION)
    total *= scale[:, None]

    if BANKS > 0:
        bins = length // 2 + 1
        for start in range(0, bins, DEPTH):
            f = span(start, DEPTH)
            embedding = tl.zeros([SERIES, DEPTH], tl.float32)
            for i in tl.static_range(BANKS):
                slot = tl.load(index + series // channels * BANKS + i, valid, 0)
                rows = banks[i] + (slot * channels + series % channels) * bins
                embedding += tl.load(rows[:, None] + f[None, :], valid[:, None] & (f < bins), 0.0)
            response = load_matrix(passed, f, t, bins, length)
            total = tl.dot(embedding, response, total, input_precision=PRECISION)
    store_steps(y, series, t, size, total)


@kernel
def sum_by_slot(
    x: tl.tuple, index: tl.tensor, index_stride: tl.tensor, sums: tl.tuple, batch: tl.tensor,
    size: tl.tuple,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """sums[m] = Σ x[b] over the b whose index is m. Gathering, not scattering, needs no atomics.

    `size` is that of sums, `(slots·C, L, C)`.
    """
    channels = size[2]
    series, t = block_of(0, SERIES), block_of(1, STEPS)
    slot, channel = series // channels, series % channels
    total = tl.zeros([SERIES, STEPS], tl.float32)
    for i in range(batch):
        b = tl.cast(i, tl.int64)
        chosen = tl.load(index + b * index_stride)
        if (chosen >= tl.min(slot)) & (chosen <= tl.max(slot)):
            wanted = tl.where(slot == chosen, b * channels + channel, (b + 1) * channels)
            total += load_steps(x, wanted, t, ((b + 1) * channels, size[1], channels))
    store_steps(sums, series, t, size, total)


@kernel
def filter_bins(
    x: tl.tensor, dy: tl.tensor, banks: tl.tuple, index: tl.tensor, gains: tl.tensor,
    dembedding: tl.tensor, dgains: tl.tensor, size: tl.tuple, ortho: tl.tensor,
    leading: tl.tensor,
    BANKS: tl.constexpr, SERIES: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """The step between two FFTs, in place on unnormalised spectra `[series, bins, 2]`.

    Without dy it filters x. With dy it takes that back through the filter, and leaves the gradient
    of the banks' sum and, if there is an x, this program's part of that of the filter.
    """
    size = led_by(leading, size)
    length, channels = size[1], size[2]
    bins = length // 2 + 1
    series, f = block_of(0, SERIES), block_of(1, BINS)
    inside = (series < size[0])[:, None] & (f < bins)[None, :]
    at = 2 * (series[:, None] * bins + f[None, :])
    gain_re = tl.load(gains + 2 * f, f < bins, 0.0)[None, :]
    gain_im = tl.load(gains + 2 * f + 1, f < bins, 0.0)[None, :]
    if x is not None:
        invariant = tl.zeros([SERIES, BINS], tl.float32)
        for i in tl.static_range(BANKS):
            slot = tl.load(index + series // channels * BANKS + i, series < size[0], 0)
            row = (slot * channels + series % channels) * bins
            invariant += tl.load(banks[i] + row[:, None] + f[None, :], inside, 0.0)
        re = tl.load(x + at, inside, 0.0) * ortho - invariant
        im = tl.load(x + at + 1, inside, 0.0) * ortho
    edge = ((f == 0) | (2 * f == length))[None, :]  # an inverse FFT needs these bins real
    if dy is None:
        tl.store(x + at, (re * gain_re - im * gain_im + invariant) * ortho, inside)
        tl.store(x + at + 1, tl.where(edge, 0.0, (re * gain_im + im * gain_re) * ortho), inside)
    else:
        grad_re, grad_im = tl.load(dy + at, inside, 0.0), tl.load(dy + at + 1, inside, 0.0)
        back_re = grad_re * gain_re + grad_im * gain_im
        back_im = tl.where(edge, 0.0, grad_im * gain_re - grad_re * gain_im)
        tl.store(dy + at, back_re * (ortho * ortho), inside)
        tl.store(dy + at + 1, back_im * (ortho * ortho), inside)
        if dembedding is not None:
            through = (grad_re - back_re) * tl.where(edge, ortho, 2 * ortho)
            tl.store(dembedding + at // 2, through, inside)
        if x is not None:
            own = dgains + 2 * (tl.program_id(0).to(tl.int64) * bins + f)
            tl.store(own, tl.sum(grad_re * re + grad_im * im, 0), f < bins)
            tl.store(own + 1, tl.sum(grad_im * re - grad_re * im, 0), f < bins)
