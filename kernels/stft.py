"""The STFT and its inverse as products with a small table, `[n_fft, 2·bins]`.

A row is one frame of one series, and a column one part of one bin, so a warp reads neighbouring
frames. The inverse gathers the frames over each step, so that every step has one writer.
A framing is the tuple `(n_fft, hop, frames)`.
"""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.tiles import kernel, led_by, load_matrix, series_start, span, split_block


@triton.jit
def spec_offsets(
    series: tl.tensor, frame: tl.tensor, part: tl.tensor, parts: tl.tensor, frames: tl.tensor
) -> tl.tensor:
    """`[parts, rows]` into a contiguous `[series, bins, frames, 2]`: a warp runs along frames."""
    rows = series * parts * frames + frame * 2
    return rows[None, :] + (part // 2 * 2 * frames + part % 2)[:, None]


@triton.jit
def load_spec(spec: tl.tensor, offsets: tl.tensor, rows: tl.tensor, parts: tl.tensor) -> tl.tensor:
    """`[rows, parts]`, given which of each exist."""
    return tl.trans(tl.load(spec + offsets, rows[None, :] & parts[:, None], 0.0))


@triton.jit
def store_spec(
    spec: tl.tensor, offsets: tl.tensor, rows: tl.tensor, parts: tl.tensor, value: tl.tensor
) -> None:
    tl.store(spec + offsets, tl.trans(value), rows[None, :] & parts[:, None])


@triton.jit
def frames_over(position: tl.tensor, framing: tl.tuple) -> tl.tensor:
    n_fft, hop, frames = framing
    position = position.to(tl.int32)
    first = tl.maximum(position - n_fft + hop, 0) // hop
    return tl.maximum(tl.minimum(position // hop, frames - 1) - first + 1, 1)


@kernel
def analyze(
    x: tl.tuple, table: tl.tensor, spec: tl.tensor, size: tl.tuple, framing: tl.tuple,
    mask: tl.tuple,
    leading: tl.tensor,
    ADJOINT: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """The STFT; or with ADJOINT, the adjoint of dropout after the inverse."""
    size = led_by(leading, size)
    n_fft, hop, frames = framing
    length, parts = size[1], n_fft // 2 * 2 + 2
    row, part = split_block(parts, ROWS, COLUMNS)
    series, frame = row // frames, row % frames
    start = series_start(x, series, size[2])[:, None]
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, n_fft, DEPTH):
        j = span(first, DEPTH)
        position = frame[:, None] * hop + j[None, :]
        t = position - n_fft // 2
        inside = (series < size[0])[:, None] & (j < n_fft)[None, :]
        if ADJOINT:
            values = tl.load(start + t * x[2], inside & (t >= 0) & (t < length), 0.0)
            values = drop(values, series[:, None] * length + t, mask) / frames_over(
                position, framing
            )
        else:
            t = tl.where(t < length, tl.abs(t), 2 * (length - 1) - t)
            values = tl.load(start + t * x[2], inside, 0.0)
        total = tl.dot(
            values, load_matrix(table, j, part, n_fft, parts), total, input_precision=PRECISION
        )
    offsets = spec_offsets(series, frame, part, parts, frames)
    store_spec(spec, offsets, series < size[0], part < parts, total)


@kernel
def synthesize(
    spec: tl.tensor, table: tl.tensor, gain: tl.tensor, addend: tl.tuple, y: tl.tuple,
    size: tl.tuple, framing: tl.tuple, hops: tl.tensor, mask: tl.tuple,
    leading: tl.tensor,
    INVERSE: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Overlap-adds with `table`, `[2·bins, n_fft]`. A row is one of the `hops` hops of a series.

    With INVERSE, y = addend + gain · dropout(istft(spec)). Otherwise y is the padded sum.
    """
    size = led_by(leading, size)
    n_fft, hop, frames = framing
    parts = n_fft // 2 * 2 + 2
    row, within = split_block(hop, ROWS, COLUMNS)
    series, block = row // hops, row % hops
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for back in range(0, tl.cdiv(n_fft, hop)):
        frame = block - back
        present = (series < size[0]) & (frame >= 0) & (frame < frames)
        for first in range(0, parts, DEPTH):
            part = span(first, DEPTH)
            offsets = spec_offsets(series, frame, part, parts, frames)
            values = load_spec(spec, offsets, present, part < parts)
            waves = load_matrix(table, part, back * hop + within, parts, n_fft)
            total = tl.dot(values, waves, total, input_precision=PRECISION)
    t = block[:, None] * hop + within[None, :]
    if INVERSE:
        total /= frames_over(t, framing)
        t -= n_fft // 2
        total = drop(total, series[:, None] * size[1] + t, mask)
    inside = (series < size[0])[:, None] & (within < hop)[None, :] & (t >= 0) & (t < size[1])
    if gain is not None:
        total *= tl.load(gain)
    if addend is not None:
        total += tl.load(
            series_start(addend, series, size[2])[:, None] + t * addend[2], inside, 0.0
        )
    tl.store(series_start(y, series, size[2])[:, None] + t * y[2], total, inside)
