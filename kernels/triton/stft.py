"""The STFT and its inverse, as dots with a small table. spectrogram.py has the layouts.

These are the first and the last of the three kernels of a TFDNet scale, so each has a second job:
the STFT prepares the weights of the matmul that follows, and the inverse applies the feed-forward
over bins as it reads. The inverse gathers the frames over each step, so every step has one writer.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from . import spectrogram
from .bins import Operand, Place, multiply_tile, operand
from .dropout import Mask, drop
from .launch import blocks, launch
from .series import Series, Shape, offsets, series_sizes
from .spectrogram import COLUMNS, ROWS, Columns, Framing, columns_of, feed_forward, spec_tile
from .sums import floats
from .tables import frame_transform
from .tiles import Tile, block, dot, load, matrix, pairs, store, vector


@triton.jit
def frames_over(position: tl.tensor, framing: Framing) -> tl.tensor:
    """How many frames cover a step of the padded series."""
    first = tl.maximum(position - framing.N_FFT + framing.HOP, 0) // framing.HOP
    return tl.maximum(tl.minimum(position // framing.HOP, framing.frames - 1) - first + 1, 1)


@triton.jit
def transform_frames(
    x: Series, shape: Shape, framing: Framing, table: tl.tensor, part: tl.tensor, columns: Columns,
    mask: Mask, ADJOINT: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """A tile of the STFT; or with ADJOINT, of the adjoint of dropout after the inverse."""
    length, series, frame = shape.length, columns.series[None, :], columns.frame[None, :]
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, framing.N_FFT, ROWS):
        j = first + tl.arange(0, ROWS)
        position = j[:, None] + frame * framing.HOP
        t = position - framing.N_FFT // 2
        inside = (j < framing.N_FFT)[:, None] & (frame < framing.frames) & (series < shape.series)
        if ADJOINT:
            inside &= (t >= 0) & (t < length)
        else:
            t = tl.where(t < length, tl.abs(t), (length - 1) - (t - (length - 1)))  # reflected
        values = load(x.data, Tile(offsets(x, series, t, shape.channels), inside))
        if ADJOINT:
            values = drop(values, series.to(tl.int64) * length + t, mask)
            values /= frames_over(position, framing)
        waves = load(table, matrix(part, j, framing.PARTS, framing.N_FFT))
        total = dot(waves, values, total, PRECISION)
    return total


@triton.jit(do_not_specialize=["count"])
def stft_kernel(
    x: Series, table: tl.tensor, spec: tl.tensor, framing: Framing, gate: tl.tensor,
    sums: tl.tensor, gates: tl.tensor, mix: Operand, basis: Operand, formed: tl.tensor,
    rank: tl.tensor, formed_width: tl.tensor, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, mask: Mask, ADJOINT: tl.constexpr, GATES: tl.constexpr,
    PADDED: tl.constexpr, PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """`transform_frames` into spec, with `table` `[parts, n_fft]`. A program stays in one series.

    With a `gate` it takes the whole series, and also leaves the complex `sums = Σ spec · gate[k]`
    and `gates = dropout(sigmoid|sums|)`, each `[series, GATES]`. PADDED is the power of two that
    holds GATES. With `formed`, the programs after the last series write `mix · basis` there.
    """
    shape, frames, tile = Shape(count, length, channels), framing.frames, tl.program_id(0)
    pieces, each = tl.cdiv(frames, COLUMNS) if gate is None else 1, tl.arange(0, PADDED)
    if tile < count * pieces:
        series = tile // pieces + tl.zeros([COLUMNS], tl.int32)
        re, im = tl.zeros([PADDED], tl.float32), tl.zeros([PADDED], tl.float32)
        for start in range(tile % pieces * COLUMNS, frames, pieces * COLUMNS):
            frame = tl.multiple_of(start, COLUMNS) + tl.arange(0, COLUMNS)
            columns = Columns(series, frame, series >= 0)
            for first in range(0, framing.PARTS, ROWS):
                part = first + tl.arange(0, ROWS)
                values = transform_frames(
                    x, shape, framing, table, part, columns, mask, ADJOINT, PRECISION
                )
                store(spec, spec_tile(framing, part, columns), values)
                for k in range(0 if gate is None else GATES):
                    at, inside = matrix(part // 2, frame, framing.PARTS // 2, frames, k)
                    odd = (part % 2)[:, None]
                    same = load(gate, Tile(2 * at + odd, inside))
                    other = load(gate, Tile(2 * at + 1 - odd, inside))
                    re += tl.where(each == k, tl.sum(values * tl.where(odd == 1, -same, same)), 0.0)
                    im += tl.where(each == k, tl.sum(values * other), 0.0)
        own = vector(each, GATES, tile)
        store(sums, pairs(own), tl.join(re, im))
        store(gates, own, drop(tl.sigmoid(tl.sqrt(re * re + im * im)), own.at, mask))
    elif formed is not None:
        number, down = tile - count * pieces, tl.cdiv(channels, ROWS)
        i, j = block(number % down, ROWS), block(number // down, COLUMNS)
        place = Place(0, 0, 0)
        real, imaginary = multiply_tile(
            mix, basis, None, None, place, i, j, 1, channels, formed_width, 0, rank, PRECISION, ROWS
        )
        store(formed, pairs(matrix(i, j, channels, formed_width)), tl.join(real, imaginary))


@triton.jit
def add_frames(
    total: tl.tensor, spec: tl.tensor, framing: Framing, weight: tl.tensor, bias: tl.tensor,
    table: tl.tensor, within: tl.tensor, columns: Columns, PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Adds the steps `within` of each column's frame."""
    for first in range(0, framing.PARTS, ROWS):
        part = first + tl.arange(0, ROWS)
        values = load(spec, spec_tile(framing, part, columns))
        if weight is not None:
            exists = columns.present & (columns.frame < framing.frames)
            more = feed_forward(spec, framing, weight, bias, part, columns, PRECISION)
            values += tl.where(exists[None, :], more, 0.0)
        waves = load(table, matrix(within, part, framing.N_FFT, framing.PARTS))
        total = dot(waves, values, total, PRECISION)
    return total


@triton.jit(do_not_specialize=["count"])
def istft_kernel(
    spec: tl.tensor, framing: Framing, weight: tl.tensor, bias: tl.tensor, table: tl.tensor,
    gain: tl.tensor, addend: Series, y: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, hops: tl.tensor, mask: Mask, INVERSE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Overlap-adds with `table`, `[n_fft, parts]`. A column is one of the `hops` of a series.

    With INVERSE, y = addend + gain · dropout(istft(z)), and otherwise y is the padded sum. z is
    spec, plus its feed-forward if there is a `weight`.
    """
    own, total = columns_of(tl.program_id(0), count, hops), tl.zeros([ROWS, COLUMNS], tl.float32)
    within = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    # The frames that begin at these hops are aligned, so they are read apart from the earlier ones.
    total = add_frames(total, spec, framing, weight, bias, table, within, own, PRECISION)
    for back in range(1, (framing.N_FFT + framing.HOP - 1) // framing.HOP):
        earlier = Columns(own.series, own.frame - back, own.present & (own.frame >= back))
        steps = within + back * framing.HOP
        total = add_frames(total, spec, framing, weight, bias, table, steps, earlier, PRECISION)
    total, series = tl.trans(total), own.series[:, None]
    t = own.frame[:, None] * framing.HOP + within[None, :]
    if INVERSE:
        total /= frames_over(t, framing)
        t -= framing.N_FFT // 2
        total = drop(total, series.to(tl.int64) * length + t, mask)
    if gain is not None:
        total *= tl.load(gain).to(tl.float32)
    inside = (series < count) & (within < framing.HOP)[None, :] & (t >= 0) & (t < length)
    if addend is not None:
        total += load(addend.data, Tile(offsets(addend, series, t, channels), inside))
    store(y.data, Tile(offsets(y, series, t, channels), inside), total)


def transform(
    x: Tensor, framing: Framing, spec: Tensor, adjoint: bool = False, gate: Tensor | None = None,
    forming: tuple[Tensor, ...] = (), **arguments: Any,
) -> None:  # fmt: skip
    """`forming` is the kernel's (mix, basis, formed)."""
    sizes, gates = series_sizes(x), 1 if gate is None else len(gate)
    programs = sizes["count"] * (blocks(framing.frames, COLUMNS) if gate is None else 1)
    if forming:
        mix, basis, arguments["formed"] = forming
        rank, width, _ = basis.shape
        arguments.update(mix=operand(mix), basis=operand(basis), rank=rank, formed_width=width)
        programs += blocks(len(mix), ROWS) * blocks(width, COLUMNS)
    launch(
        stft_kernel, (programs,), x=x, spec=spec, framing=framing, gate=gate, **sizes, **arguments,
        table=frame_transform(framing.N_FFT.value, x.device, adjoint, True), ADJOINT=adjoint,
        GATES=gates, PADDED=triton.next_power_of_2(gates), num_stages=1,
    )  # fmt: skip


def overlap_add(
    spec: Tensor, framing: Framing, y: Tensor, inverse: bool = True, **blend: Any
) -> None:
    sizes, n_fft = series_sizes(y), framing.N_FFT.value
    hops = blocks(y.shape[1] + (n_fft // 2 if inverse else 0), framing.HOP)
    grid = spectrogram.column_tiles(sizes["count"], hops), blocks(framing.HOP.value, ROWS)
    launch(
        istft_kernel, grid, spec=spec, framing=framing, y=y, **sizes, hops=hops, **blend,
        table=frame_transform(n_fft, y.device, inverse, False), INVERSE=inverse, num_stages=1,
    )  # fmt: skip


def stft_backward(dspec: Tensor, framing: Framing, dx: Tensor) -> None:
    """The adjoint of the STFT: the padding's gradient is reflected back into the series."""
    (batch, length, channels), margin = dx.shape, framing.N_FFT.value // 2
    padded = floats(dx, batch, channels, length + 2 * margin).mT
    overlap_add(dspec, framing, padded, inverse=False)
    inner = padded[:, margin:-margin]
    inner[:, 1 : margin + 1].add_(padded[:, :margin].flip(1))
    inner[:, -margin - 1 : -1].add_(padded[:, -margin:].flip(1))
    dx.copy_(inner)


def stft_forward(
    x: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, spec: Tensor
) -> None:
    transform(x, Framing.of(n_fft, hop, frames), spec, adjoint)


def istft_forward(
    spec: Tensor, n_fft: int, hop: int, frames: int, length: int, adjoint: bool, x: Tensor
) -> None:
    (stft_backward if adjoint else overlap_add)(spec, Framing.of(n_fft, hop, frames), x)
