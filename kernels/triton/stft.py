"""The STFT and its inverse, as dots with a small table. spectrogram.py has the layouts.

These are the first and the last of the three kernels of a TFDNet scale, so each has a second job:
`analyze` prepares the weights of the matmul that follows, and `synthesize` applies the feed-forward
over bins as it reads. The inverse gathers the frames over each step, so every step has one writer.
"""

import dataclasses
from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .bins import multiply_tile, store_tile
from .dropout import drop
from .launch import blocks, exact_precision, launch, series_size, strided
from .spectrogram import (
    ROWS,
    columns_of,
    feed_forward,
    load_spec,
    pitch_of,
    store_spec,
)
from .tables import frame_transform
from .tiles import kernel, load_matrix, series_start, span


@triton.jit
def frames_over(
    position: tl.tensor, frames: tl.tensor, N_FFT: tl.constexpr, HOP: tl.constexpr
) -> tl.tensor:
    """How many frames cover a step of the padded series."""
    first = tl.maximum(position - N_FFT + HOP, 0) // HOP
    return tl.maximum(tl.minimum(position // HOP, frames - 1) - first + 1, 1)


@triton.jit
def transform_frames(
    x: tl.tuple, table: tl.tensor, part: tl.tensor, series: tl.tensor, frame: tl.tensor,
    size: tl.tuple, frames: tl.tensor, mask: tl.tuple,
    ADJOINT: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of the STFT; or with ADJOINT, of the adjoint of dropout after the inverse."""
    length, start = size[1], series_start(x, series, size[2])[None, :]
    present = ((series < size[0]) & (frame < frames))[None, :]
    total = tl.zeros([ROWS, frame.shape[0]], tl.float32)
    for first in range(0, N_FFT, ROWS):
        j = first + tl.arange(0, ROWS)
        position = j[:, None] + frame[None, :] * HOP
        t, inside = position - N_FFT // 2, (j < N_FFT)[:, None] & present
        if ADJOINT:
            values = tl.load(start + t.to(tl.int64) * x[2], inside & (t >= 0) & (t < length), 0.0)
            values = drop(values, series.to(tl.int64)[None, :] * length + t, mask)
            values /= frames_over(position, frames, N_FFT, HOP)
        else:
            reflected = tl.where(t < length, tl.abs(t), (length - 1) - (t - (length - 1)))
            values = tl.load(start + reflected.to(tl.int64) * x[2], inside, 0.0)
        waves = load_matrix(table, part, j, N_FFT // 2 * 2 + 2, N_FFT)
        total = tl.dot(waves, values, total, input_precision=PRECISION)
    return total


@triton.jit
def gate_sums(
    gate: tl.tensor, values: tl.tensor, part: tl.tensor, frame: tl.tensor, frames: tl.tensor,
    PARTS: tl.constexpr, GATES: tl.constexpr, PADDED: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """This tile's share of `Σ spec · gate[k]`, for each k."""
    odd, each = (part % 2)[:, None], tl.arange(0, PADDED)
    inside = (part < PARTS)[:, None] & (frame < frames)[None, :]
    re, im = tl.zeros([PADDED], tl.float32), tl.zeros([PADDED], tl.float32)
    for k in range(GATES):
        at = gate + (k * PARTS + part // 2 * 2).to(tl.int64)[:, None] * frames + 2 * frame[None, :]
        same, other = tl.load(at + odd, inside, 0.0), tl.load(at + 1 - odd, inside, 0.0)
        re += tl.where(each == k, tl.sum(values * tl.where(odd == 1, -same, same)), 0.0)
        im += tl.where(each == k, tl.sum(values * other), 0.0)
    return re, im


@triton.jit
def form_kernels(
    forming: tl.tuple, tile: tl.tensor, channels: tl.tensor, PRECISION: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A tile of `mix · basis`, for `forming = (mix, basis, result, rank, columns)`."""
    down, first = tl.cdiv(channels, ROWS), tl.zeros([], tl.int64)
    i, j = span(tile % down * ROWS, ROWS), span((tile // down).to(tl.int64) * COLUMNS, COLUMNS)
    re, im = multiply_tile(
        forming[0], forming[1], None, (first, first), i, j, (1, channels, forming[4]), 0,
        forming[3], 0, 0, PRECISION, ROWS,
    )  # fmt: skip
    store_tile(forming[2], (first, first, first), i, j, channels, forming[4], re, im, 0)


@kernel
def stft_kernel(
    x: tl.tuple, table: tl.tensor, spec: tl.tuple, gating: tl.tuple, forming: tl.tuple,
    size: tl.tuple, mask: tl.tuple, leading: tl.tensor,
    ADJOINT: tl.constexpr, PLANAR: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr,
    GATES: tl.constexpr, PADDED: tl.constexpr, PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`transform_frames` into spec, with `table` `[parts, n_fft]`. A program stays in one series.

    With `gating = (gate, sums, gates)` it takes the whole series, and also leaves the complex
    `sums` and `gates = dropout(sigmoid|sums|)`, each `[series, GATES]`. PADDED is the power of two
    that holds GATES. With `forming`, the programs after the last series form a low-rank kernel.
    """
    size = (leading, size[1], size[2])
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    frames, tile = spec[1], tl.program_id(0)
    pieces = tl.cdiv(frames, COLUMNS) if gating is None else 1
    if tile < leading * pieces:
        series = tile // pieces + tl.zeros([COLUMNS], tl.int32)
        re, im = tl.zeros([PADDED], tl.float32), tl.zeros([PADDED], tl.float32)
        for start in range(tile % pieces * COLUMNS, frames, pieces * COLUMNS):
            frame = tl.multiple_of(start, COLUMNS) + tl.arange(0, COLUMNS)
            for first in range(0, PARTS, ROWS):
                part = first + tl.arange(0, ROWS)
                values = transform_frames(
                    x, table, part, series, frame, size, frames, mask, ADJOINT, N_FFT, HOP,
                    PRECISION,
                )  # fmt: skip
                store_spec(spec, part, series, frame, series >= 0, values, PARTS, PLANAR)
                if gating is not None:
                    more = gate_sums(gating[0], values, part, frame, frames, PARTS, GATES, PADDED)
                    re, im = re + more[0], im + more[1]
        if gating is not None:
            k = tl.arange(0, PADDED)
            at = tile.to(tl.int64) * GATES + k
            tl.store(gating[1] + 2 * at, re, k < GATES)
            tl.store(gating[1] + 2 * at + 1, im, k < GATES)
            opening = tl.sigmoid(tl.sqrt(re * re + im * im))
            tl.store(gating[2] + at, drop(opening, at, mask), k < GATES)
    elif forming is not None:
        form_kernels(forming, tile - leading * pieces, size[2], PRECISION, COLUMNS)


@triton.jit
def add_frames(
    total: tl.tensor, spec: tl.tuple, layer: tl.tuple, table: tl.tensor, within: tl.tensor,
    series: tl.tensor, frame: tl.tensor, present: tl.tensor,
    PLANAR: tl.constexpr, N_FFT: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Adds the steps `within` of each column's frame."""
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    for first in range(0, PARTS, ROWS):
        part = first + tl.arange(0, ROWS)
        values = load_spec(spec, part, series, frame, present, PARTS, PLANAR)
        if layer is not None:
            more = feed_forward(spec, layer, part, series, frame, present, PARTS, PLANAR, PRECISION)
            values += tl.where((present & (frame < spec[1]))[None, :], more, 0.0)
        waves = load_matrix(table, within, part, N_FFT, PARTS)
        total = tl.dot(waves, values, total, input_precision=PRECISION)
    return total


@kernel
def istft_kernel(
    spec: tl.tuple, layer: tl.tuple, table: tl.tensor, gain: tl.tensor, addend: tl.tuple,
    y: tl.tuple, size: tl.tuple, hops: tl.tensor, mask: tl.tuple, leading: tl.tensor,
    INVERSE: tl.constexpr, PLANAR: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr,
    PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Overlap-adds with `table`, `[n_fft, parts]`. A column is one of the `hops` of a series.

    With INVERSE, y = addend + gain · dropout(istft(z)), and otherwise y is the padded sum. z is
    spec, plus its feed-forward if there is a `layer`.
    """
    size = (leading, size[1], size[2])
    series, block = columns_of(tl.program_id(0), pitch_of(hops), COLUMNS)
    within, present = tl.program_id(1) * ROWS + tl.arange(0, ROWS), series < leading
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    # The frames that begin at these hops are aligned, so they are read apart from the earlier ones.
    total = add_frames(
        total, spec, layer, table, within, series, block, present, PLANAR, N_FFT, PRECISION
    )
    for back in range(1, (N_FFT + HOP - 1) // HOP):
        total = add_frames(
            total, spec, layer, table, within + back * HOP, series, block - back,
            present & (block >= back), PLANAR, N_FFT, PRECISION,
        )  # fmt: skip
    total, position = tl.trans(total), block[:, None] * HOP + within[None, :]
    t = position.to(tl.int64)
    if INVERSE:
        t -= N_FFT // 2
        total /= frames_over(position, spec[1], N_FFT, HOP)
        total = drop(total, series.to(tl.int64)[:, None] * size[1] + t, mask)
    inside = present[:, None] & (within < HOP)[None, :] & (t >= 0) & (t < size[1])
    if gain is not None:
        total *= tl.load(gain)
    if addend is not None:
        total += tl.load(
            series_start(addend, series, size[2])[:, None] + t * addend[2], inside, 0.0
        )
    tl.store(series_start(y, series, size[2])[:, None] + t * y[2], total, inside)


GROUP, COLUMNS = 16, 32


@dataclasses.dataclass(frozen=True)
class Framing:
    """`planar` says in which layout the spectrograms are."""

    n_fft: int
    hop: int
    frames: int
    planar: bool = False

    @property
    def parts(self) -> int:
        return self.n_fft // 2 * 2 + 2

    def options(self) -> dict[str, Any]:
        sizes = {"N_FFT": self.n_fft, "HOP": self.hop, "COLUMNS": COLUMNS, "num_stages": 1}
        return {"PLANAR": self.planar, "PRECISION": exact_precision(), **sizes}


def column_tiles(series: int, frames: int) -> int:
    return blocks(series, GROUP) * (GROUP * 4 * blocks(frames, 4) // COLUMNS)


def analyze(
    x: Tensor, framing: Framing, spec: Tensor, adjoint: bool = False, mask: Any = None,
    gating: tuple[Tensor, ...] | None = None, forming: tuple[Any, ...] | None = None,
) -> None:  # fmt: skip
    size, table = series_size(x), frame_transform(framing.n_fft, x.device, adjoint, True)
    programs = size[0] * (1 if gating else blocks(framing.frames, COLUMNS))
    if forming:
        programs += blocks(size[2], ROWS.value) * blocks(forming[4], COLUMNS)
    gates = len(gating[0]) if gating else 1
    launch(
        stft_kernel, (programs,), strided(x), table, (spec, framing.frames), gating, forming,
        size, mask, ADJOINT=adjoint, GATES=gates, PADDED=1 << (gates - 1).bit_length(),
        **framing.options(),
    )  # fmt: skip


def overlap_add(
    spec: Tensor, framing: Framing, y: Tensor, inverse: bool = True,
    layer: tuple[Tensor, Tensor] | None = None, gain: Tensor | None = None,
    total: Tensor | None = None, mask: Any = None,
) -> None:  # fmt: skip
    size, table = series_size(y), frame_transform(framing.n_fft, y.device, inverse, False)
    hops = blocks(size[1] + (framing.n_fft // 2 if inverse else 0), framing.hop)
    launch(
        istft_kernel, (column_tiles(size[0], hops), blocks(framing.hop, ROWS.value)),
        (spec.contiguous(), framing.frames), layer, table, gain, strided(total), strided(y), size,
        hops, mask, INVERSE=inverse, **framing.options(),
    )  # fmt: skip


def stft_backward(dspec: Tensor, framing: Framing, dx: Tensor) -> None:
    """The adjoint of the STFT: the padding's gradient is reflected back into the series."""
    (batch, length, channels), margin = dx.shape, framing.n_fft // 2
    padded = dx.new_empty(batch, channels, length + 2 * margin).mT
    overlap_add(dspec, framing, padded, inverse=False)
    dx.copy_(padded[:, margin:-margin])
    dx[:, 1 : margin + 1].add_(padded[:, :margin].flip(1))
    dx[:, -margin - 1 : -1].add_(padded[:, -margin:].flip(1))


def stft_forward(
    x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, spec: Tensor
) -> None:
    analyze(x, Framing(n_fft, hop, frames), spec, adjoint)


def istft_forward(
    spec: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, x: Tensor
) -> None:
    (stft_backward if adjoint else overlap_add)(spec, Framing(n_fft, hop, frames), x)
