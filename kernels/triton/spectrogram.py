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
from .launch import blocks
from .tiles import Tile, dot, load, vector

ROWS, COLUMNS = tl.constexpr(16), tl.constexpr(32)  # of every tile. ROWS is the depth of every dot
GROUP = tl.constexpr(16)  # series whose columns are numbered together, and fill whole tiles


class Framing(NamedTuple):
    """The sizes and the layout of all spectrograms of a launch."""

    frames: tl.tensor
    N_FFT: tl.constexpr
    HOP: tl.constexpr
    PARTS: tl.constexpr
    PLANAR: tl.constexpr

    @classmethod
    def of(cls, n_fft: int, hop: int, frames: int, planar: bool = False) -> "Framing":
        return cls(frames, *map(tl.constexpr, (n_fft, hop, n_fft // 2 * 2 + 2, planar)))


class Columns(NamedTuple):
    series: tl.tensor
    frame: tl.tensor
    present: tl.tensor  # whether the series exists


def column_tiles(series: int, frames: int) -> int:
    return blocks(series, GROUP) * blocks(GROUP.value * 4 * blocks(frames, 4), COLUMNS)


@triton.jit
def columns_of(tile: tl.tensor, count: tl.tensor, frames: tl.tensor) -> Columns:
    """Of one of the `column_tiles` of `count` series."""
    pitch = (frames + 3) // 4 * 4
    tiles = GROUP * pitch // COLUMNS
    column = tile % tiles * COLUMNS + tl.arange(0, COLUMNS)
    series = tile // tiles * GROUP + column // pitch
    return Columns(series, column % pitch, series < count)


@triton.jit
def spec_tile(framing: Framing, part: tl.tensor, columns: Columns) -> Tile:
    series, frame, present = columns
    frames, first = framing.frames, series.to(tl.int64) * framing.PARTS
    if framing.PLANAR:
        frames = (frames + 3) // 4 * 4
        at = (first[None, :] + part[:, None]) * frames + frame[None, :]
    else:
        at = (first[None, :] + (part // 2 * 2)[:, None]) * frames + 2 * frame[None, :]
        at += (part % 2)[:, None]
    return Tile(at, (part < framing.PARTS)[:, None] & (present & (frame < frames))[None, :])


@triton.jit
def mix_bins(
    spec: tl.tensor, framing: Framing, weight: tl.tensor, part: tl.tensor, columns: Columns,
    ADJOINT: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of `weightᵀ · spec` for a complex `[bins, bins]` weight, or of that map's adjoint."""
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, framing.PARTS, ROWS):
        other = first + tl.arange(0, ROWS)
        i, j = (part[:, None], other[None, :]) if ADJOINT else (other[None, :], part[:, None])
        at = i // 2 * framing.PARTS + j // 2 * 2 + (i + j) % 2  # of what part i gives to part j
        factor = load(weight, Tile(at, (i < framing.PARTS) & (j < framing.PARTS)))
        values = load(spec, spec_tile(framing, other, columns))
        total = dot(tl.where(i % 2 > j % 2, -factor, factor), values, total, PRECISION)
    return total


@triton.jit
def feed_forward(
    spec: tl.tensor, framing: Framing, weight: tl.tensor, bias: tl.tensor, part: tl.tensor,
    columns: Columns, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of `tanh(weightᵀ · spec + bias)`."""
    hidden = mix_bins(spec, framing, weight, part, columns, False, PRECISION)
    return tanh(hidden + load(bias, vector(part, framing.PARTS))[:, None])
