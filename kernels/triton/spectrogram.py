"""How kernels address a spectrogram, and the feed-forward over its bins.

A tile is `[part, column]`: part `2m` is the real part of bin m and `2m + 1` the imaginary one, and
a column is one frame of one series. So every transform is a small matrix times a tile.

A spectrogram has one of two layouts:

- `[series, bins, frames, 2]`, as torch holds complex values, for the public functions;
- PLANAR, `[series, part, pitch]`, between the kernels of one TFDNet scale. The pitch is the number
  of frames padded with zeros to a multiple of four, so that a thread loads 16 bytes at once.

Series and frames are numbered in 32 bits, where a division is cheap. Offsets have 64.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from .activation import tanh
from .tiles import dot, load, load_vector

ROWS = tl.constexpr(16)  # of every tile, and the depth of every dot
GROUP = tl.constexpr(16)  # series whose columns are numbered together, and fill whole tiles


class Spectrogram(NamedTuple):
    data: tl.tensor
    frames: tl.tensor


@triton.jit
def pitch_of(frames: tl.tensor) -> tl.tensor:
    return (frames + 3) // 4 * 4


@triton.jit
def columns_of(tile: tl.tensor, pitch: tl.tensor, COLUMNS: tl.constexpr) -> tl.tuple:
    """The series and the frame of each of a tile's columns."""
    tiles = GROUP * pitch // COLUMNS
    column = tile % tiles * COLUMNS + tl.arange(0, COLUMNS)
    return tile // tiles * GROUP + column // pitch, column % pitch


@triton.jit
def spec_addresses(
    spec: Spectrogram, part: tl.tensor, series: tl.tensor, frame: tl.tensor, present: tl.tensor,
    PARTS: tl.constexpr, PLANAR: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Pointers to a tile, and which of them exist. `present` says that of the series."""
    frames, first = spec.frames, series.to(tl.int64) * PARTS
    if PLANAR:
        frames = pitch_of(frames)
        at = (first[None, :] + part[:, None]) * frames + frame[None, :]
    else:
        at = (first[None, :] + (part // 2 * 2)[:, None]) * frames + 2 * frame[None, :]
        at += (part % 2)[:, None]
    return spec.data + at, (part < PARTS)[:, None] & (present & (frame < frames))[None, :]


@triton.jit
def load_spec(
    spec: Spectrogram, part: tl.tensor, series: tl.tensor, frame: tl.tensor, present: tl.tensor,
    PARTS: tl.constexpr, PLANAR: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    at, inside = spec_addresses(spec, part, series, frame, present, PARTS, PLANAR)
    return load(at, inside)


@triton.jit
def store_spec(
    spec: Spectrogram, part: tl.tensor, series: tl.tensor, frame: tl.tensor, present: tl.tensor,
    value: tl.tensor, PARTS: tl.constexpr, PLANAR: tl.constexpr,
) -> None:  # fmt: skip
    at, inside = spec_addresses(spec, part, series, frame, present, PARTS, PLANAR)
    tl.store(at, value, inside)


@triton.jit
def real_matrix(weight: tl.tensor, i: tl.tensor, j: tl.tensor, PARTS: tl.constexpr) -> tl.tensor:
    """What part i gives to part j, under the complex `[bins, bins]` weight."""
    at = i // 2 * PARTS + j // 2 * 2 + (i + j) % 2
    value = load(weight + at, (i < PARTS) & (j < PARTS))
    return tl.where(i % 2 > j % 2, -value, value)


@triton.jit
def mix_bins(
    spec: Spectrogram, weight: tl.tensor, part: tl.tensor, series: tl.tensor, frame: tl.tensor,
    present: tl.tensor, ADJOINT: tl.constexpr, PARTS: tl.constexpr, PLANAR: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of `weightᵀ · spec`, or of the adjoint of that map."""
    total = tl.zeros([ROWS, frame.shape[0]], tl.float32)
    for first in range(0, PARTS, ROWS):
        other = first + tl.arange(0, ROWS)
        if ADJOINT:
            matrix = real_matrix(weight, part[:, None], other[None, :], PARTS)
        else:
            matrix = real_matrix(weight, other[None, :], part[:, None], PARTS)
        values = load_spec(spec, other, series, frame, present, PARTS, PLANAR)
        total = dot(matrix, values, total, PRECISION)
    return total


@triton.jit
def feed_forward(
    spec: Spectrogram, weight: tl.tensor, bias: tl.tensor, part: tl.tensor, series: tl.tensor,
    frame: tl.tensor, present: tl.tensor,
    PARTS: tl.constexpr, PLANAR: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of `tanh(weightᵀ · spec + bias)`."""
    hidden = mix_bins(spec, weight, part, series, frame, present, False, PARTS, PLANAR, PRECISION)
    return tanh(hidden + load_vector(bias, part, PARTS)[:, None])
