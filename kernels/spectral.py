"""What spectral modulation does between torch's FFTs, and the sums of the banks' gradients."""

import triton.language as tl
from tsfast.kernels.tiles import (
    block_of,
    kernel,
    led_by,
    load_steps,
    store_steps,
)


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
