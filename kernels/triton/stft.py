"""The STFT and its inverse, as dots with a small table. spectrogram.py has the layouts.

These are the first and the last of the three kernels of a TFDNet scale, so each has a second job:
the STFT prepares the weights of the matmul that follows, and the inverse applies the feed-forward
over bins as it reads. The inverse gathers the frames over each step, so every step has one writer.
"""

import dataclasses
from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .bins import Matrices, Operand, Place, multiply_tile, store_tile
from .dropout import Mask, drop
from .launch import blocks, launch
from .series import Series, Shape, series_sizes, series_start
from .spectrogram import (
    GROUP,
    ROWS,
    Spectrogram,
    columns_of,
    feed_forward,
    load_spec,
    pitch_of,
    store_spec,
)
from .sums import floats
from .tables import frame_transform
from .tiles import dot, load, load_matrix, span

COLUMNS = 32


@triton.jit
def frames_over(
    position: tl.tensor, frames: tl.tensor, N_FFT: tl.constexpr, HOP: tl.constexpr
) -> tl.tensor:
    """How many frames cover a step of the padded series."""
    first = tl.maximum(position - N_FFT + HOP, 0) // HOP
    return tl.maximum(tl.minimum(position // HOP, frames - 1) - first + 1, 1)


@triton.jit
def transform_frames(
    x: Series, table: tl.tensor, part: tl.tensor, series: tl.tensor, frame: tl.tensor,
    shape: Shape, frames: tl.tensor, mask: Mask,
    ADJOINT: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of the STFT; or with ADJOINT, of the adjoint of dropout after the inverse."""
    length, start = shape.length, series_start(x, series, shape)[None, :]
    present = ((series < shape.series) & (frame < frames))[None, :]
    total = tl.zeros([ROWS, frame.shape[0]], tl.float32)
    for first in range(0, N_FFT, ROWS):
        j = first + tl.arange(0, ROWS)
        position = j[:, None] + frame[None, :] * HOP
        t, inside = position - N_FFT // 2, (j < N_FFT)[:, None] & present
        if ADJOINT:
            inside &= (t >= 0) & (t < length)
            values = load(start + t.to(tl.int64) * x.step_stride, inside)
            values = drop(values, series.to(tl.int64)[None, :] * length + t, mask)
            values /= frames_over(position, frames, N_FFT, HOP)
        else:
            reflected = tl.where(t < length, tl.abs(t), (length - 1) - (t - (length - 1)))
            values = load(start + reflected.to(tl.int64) * x.step_stride, inside)
        waves = load_matrix(table, part, j, N_FFT // 2 * 2 + 2, N_FFT)
        total = dot(waves, values, total, PRECISION)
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
        same, other = load(at + odd, inside), load(at + 1 - odd, inside)
        re += tl.where(each == k, tl.sum(values * tl.where(odd == 1, -same, same)), 0.0)
        im += tl.where(each == k, tl.sum(values * other), 0.0)
    return re, im


@triton.jit(do_not_specialize=["count"])
def stft_kernel(
    x: Series, table: tl.tensor, spec: Spectrogram, gate: tl.tensor, sums: tl.tensor,
    gates: tl.tensor, mix: Operand, basis: Operand, formed: Operand, rank: tl.tensor,
    formed_width: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor, mask: Mask,
    ADJOINT: tl.constexpr, PLANAR: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr,
    GATES: tl.constexpr, PADDED: tl.constexpr, PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`transform_frames` into spec, with `table` `[parts, n_fft]`. A program stays in one series.

    With a `gate` it takes the whole series, and also leaves the complex `sums` and
    `gates = dropout(sigmoid|sums|)`, each `[series, GATES]`. PADDED is the power of two that holds
    GATES. With `formed`, the programs after the last series write `mix · basis` there.
    """
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    shape, frames, tile = Shape(count, length, channels), spec.frames, tl.program_id(0)
    pieces = tl.cdiv(frames, COLUMNS) if gate is None else 1
    if tile < count * pieces:
        series = tile // pieces + tl.zeros([COLUMNS], tl.int32)
        re, im = tl.zeros([PADDED], tl.float32), tl.zeros([PADDED], tl.float32)
        for start in range(tile % pieces * COLUMNS, frames, pieces * COLUMNS):
            frame = tl.multiple_of(start, COLUMNS) + tl.arange(0, COLUMNS)
            for first in range(0, PARTS, ROWS):
                part = first + tl.arange(0, ROWS)
                values = transform_frames(
                    x, table, part, series, frame, shape, frames, mask, ADJOINT, N_FFT, HOP,
                    PRECISION,
                )  # fmt: skip
                store_spec(spec, part, series, frame, series >= 0, values, PARTS, PLANAR)
                if gate is not None:
                    more_re, more_im = gate_sums(
                        gate, values, part, frame, frames, PARTS, GATES, PADDED
                    )
                    re, im = re + more_re, im + more_im
        if gate is not None:
            k = tl.arange(0, PADDED)
            at = tile.to(tl.int64) * GATES + k
            tl.store(sums + 2 * at, re, k < GATES)
            tl.store(sums + 2 * at + 1, im, k < GATES)
            opening = tl.sigmoid(tl.sqrt(re * re + im * im))
            tl.store(gates + at, drop(opening, at, mask), k < GATES)
    elif formed is not None:
        number, down, zero = tile - count * pieces, tl.cdiv(channels, ROWS), tl.zeros([], tl.int64)
        i, j = span(number % down * ROWS, ROWS), span(number // down * COLUMNS, COLUMNS)
        place = Place(zero, zero, zero)
        formed_re, formed_im = multiply_tile(
            mix, basis, None, place, i, j, 1, channels, formed_width, 0, rank, 0, 0, PRECISION, ROWS
        )
        store_tile(formed, place, i, j, channels, formed_width, formed_re, formed_im, 0)


@triton.jit
def add_frames(
    total: tl.tensor, spec: Spectrogram, weight: tl.tensor, bias: tl.tensor, table: tl.tensor,
    within: tl.tensor, series: tl.tensor, frame: tl.tensor, present: tl.tensor,
    PLANAR: tl.constexpr, N_FFT: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Adds the steps `within` of each column's frame."""
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    for first in range(0, PARTS, ROWS):
        part = first + tl.arange(0, ROWS)
        values = load_spec(spec, part, series, frame, present, PARTS, PLANAR)
        if weight is not None:
            more = feed_forward(
                spec, weight, bias, part, series, frame, present, PARTS, PLANAR, PRECISION
            )
            values += tl.where((present & (frame < spec.frames))[None, :], more, 0.0)
        waves = load_matrix(table, within, part, N_FFT, PARTS)
        total = dot(waves, values, total, PRECISION)
    return total


@triton.jit(do_not_specialize=["count"])
def istft_kernel(
    spec: Spectrogram, weight: tl.tensor, bias: tl.tensor, table: tl.tensor, gain: tl.tensor,
    addend: Series, y: Series, count: tl.tensor, length: tl.tensor, channels: tl.tensor,
    hops: tl.tensor, mask: Mask, INVERSE: tl.constexpr, PLANAR: tl.constexpr, N_FFT: tl.constexpr,
    HOP: tl.constexpr, PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Overlap-adds with `table`, `[n_fft, parts]`. A column is one of the `hops` of a series.

    With INVERSE, y = addend + gain · dropout(istft(z)), and otherwise y is the padded sum. z is
    spec, plus its feed-forward if there is a `weight`.
    """
    shape = Shape(count, length, channels)
    series, block = columns_of(tl.program_id(0), pitch_of(hops), COLUMNS)
    within, present = tl.program_id(1) * ROWS + tl.arange(0, ROWS), series < count
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    # The frames that begin at these hops are aligned, so they are read apart from the earlier ones.
    total = add_frames(
        total, spec, weight, bias, table, within, series, block, present, PLANAR, N_FFT, PRECISION
    )
    for back in range(1, (N_FFT + HOP - 1) // HOP):
        total = add_frames(
            total, spec, weight, bias, table, within + back * HOP, series, block - back,
            present & (block >= back), PLANAR, N_FFT, PRECISION,
        )  # fmt: skip
    total, position = tl.trans(total), block[:, None] * HOP + within[None, :]
    t = position.to(tl.int64)
    if INVERSE:
        t -= N_FFT // 2
        total /= frames_over(position, spec.frames, N_FFT, HOP)
        total = drop(total, series.to(tl.int64)[:, None] * length + t, mask)
    inside = present[:, None] & (within < HOP)[None, :] & (t >= 0) & (t < length)
    if gain is not None:
        total *= tl.load(gain).to(tl.float32)
    if addend is not None:
        start = series_start(addend, series, shape)[:, None]
        total += load(start + t * addend.step_stride, inside)
    tl.store(series_start(y, series, shape)[:, None] + t * y.step_stride, total, inside)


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
        sizes = {"N_FFT": self.n_fft, "HOP": self.hop, "COLUMNS": COLUMNS}
        return {"PLANAR": self.planar, "num_stages": 1, **sizes}


def column_tiles(series: int, frames: int) -> int:
    return blocks(series, GROUP.value) * (GROUP.value * 4 * blocks(frames, 4) // COLUMNS)


def transform(
    x: Tensor, framing: Framing, spec: Tensor, adjoint: bool = False, mask: Mask | None = None,
    gating: tuple[Tensor, ...] = (), forming: tuple[Tensor, ...] = (),
) -> None:  # fmt: skip
    """`gating` is the kernel's (gate, sums, gates), and `forming` its (mix, basis, formed)."""
    arguments, gates = series_sizes(x), len(gating[0]) if gating else 1
    programs = arguments["count"] * (1 if gating else blocks(framing.frames, COLUMNS))
    if gating:
        arguments["gate"], arguments["sums"], arguments["gates"] = gating
    if forming:
        mix, basis, formed = (Matrices.of_pairs(pairs).operand() for pairs in forming)
        rank, width, _ = forming[1].shape
        arguments.update(mix=mix, basis=basis, formed=formed, rank=rank, formed_width=width)
        programs += blocks(x.shape[2], ROWS.value) * blocks(width, COLUMNS)
    launch(
        stft_kernel, (programs,), x=x, spec=Spectrogram(spec, framing.frames), mask=mask,
        table=frame_transform(framing.n_fft, x.device, adjoint, True), **arguments, ADJOINT=adjoint,
        GATES=gates, PADDED=triton.next_power_of_2(gates), **framing.options(),
    )  # fmt: skip


def overlap_add(
    spec: Tensor, framing: Framing, y: Tensor, inverse: bool = True, weight: Tensor | None = None,
    bias: Tensor | None = None, gain: Tensor | None = None, total: Tensor | None = None,
    mask: Mask | None = None,
) -> None:  # fmt: skip
    sizes, table = series_sizes(y), frame_transform(framing.n_fft, y.device, inverse, False)
    hops = blocks(y.shape[1] + (framing.n_fft // 2 if inverse else 0), framing.hop)
    launch(
        istft_kernel, (column_tiles(sizes["count"], hops), blocks(framing.hop, ROWS.value)),
        spec=Spectrogram(spec.contiguous(), framing.frames), weight=weight, bias=bias, table=table,
        gain=gain, addend=total, y=y, **sizes, hops=hops, mask=mask, INVERSE=inverse,
        **framing.options(),
    )  # fmt: skip


def stft_backward(dspec: Tensor, framing: Framing, dx: Tensor) -> None:
    """The adjoint of the STFT: the padding's gradient is reflected back into the series."""
    (batch, length, channels), margin = dx.shape, framing.n_fft // 2
    padded = floats(dx, batch, channels, length + 2 * margin).mT
    overlap_add(dspec, framing, padded, inverse=False)
    inner = padded[:, margin:-margin]
    inner[:, 1 : margin + 1].add_(padded[:, :margin].flip(1))
    inner[:, -margin - 1 : -1].add_(padded[:, -margin:].flip(1))
    dx.copy_(inner)


def stft_forward(
    x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, spec: Tensor
) -> None:
    transform(x, Framing(n_fft, hop, frames), spec, adjoint)


def istft_forward(
    spec: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, x: Tensor
) -> None:
    (stft_backward if adjoint else overlap_add)(spec, Framing(n_fft, hop, frames), x)
