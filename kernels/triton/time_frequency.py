"""The backward pass of what surrounds the matmul in a TFDNet scale: the blend, and the gates.

The blend is `gain · dropout(istft(z))` with `z = spec + tanh(h)` and `h = weightᵀ · spec + bias`.
Its forward pass is `istft_kernel`. h is computed again here, and not stored.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, launch, power_of_two
from .series import Series, Shape, series_sizes
from .spectrogram import (
    ROWS,
    Spectrogram,
    columns_of,
    feed_forward,
    load_spec,
    mix_bins,
    pitch_of,
    store_spec,
)
from .stft import COLUMNS, Framing, column_tiles, overlap_add, transform_frames
from .sums import floats
from .tables import frame_transform
from .tiles import block_of, dot, load, load_matrix, span, store_matrix

MOST_PARTIAL_SUMS, FEWEST_INPUTS, MOST_INPUTS = 512, 32, 64


@triton.jit(do_not_specialize=["count", "tiles"])
def frequency_feed_forward_backward_kernel(
    dy: Series, table: tl.tensor, spec: Spectrogram, weight: tl.tensor, bias: tl.tensor,
    gain: tl.tensor, dz: Spectrogram, dhidden: Spectrogram, sums: tl.tensor, count: tl.tensor,
    length: tl.tensor, channels: tl.tensor, tiles: tl.tensor, mask: Mask,
    PLANAR: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr, PRECISION: tl.constexpr,
    INPUTS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of z and h. The programs along grid axis 0 share the `tiles` of columns.

    Each leaves partial `sums`, `[parts + 2, parts]`: `spec · dhiddenᵀ`, then a row for the bias's
    gradient and one for the gain's. Grid axis 1 counts the parts of h, and axis 2 those of spec.
    """
    shape = Shape(count, length, channels)
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    part = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    inputs, writes = tl.program_id(2) * INPUTS + tl.arange(0, INPUTS), tl.program_id(2) == 0
    outer = tl.zeros([ROWS, INPUTS], tl.float32)
    along_bias, along_gain = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.float32)
    for tile in range(tl.program_id(0), tiles, tl.num_programs(0)):
        series, frame = columns_of(tile, pitch_of(spec.frames), COLUMNS)
        present = series < count
        grad = transform_frames(
            dy, table, part, series, frame, shape, spec.frames, mask, True, N_FFT, HOP, PRECISION
        )
        squashed = feed_forward(
            spec, weight, bias, part, series, frame, present, PARTS, PLANAR, PRECISION
        )
        if gain is not None:
            z = load_spec(spec, part, series, frame, present, PARTS, PLANAR) + squashed
            along_gain += tl.sum(z * grad, 1)
            grad *= tl.load(gain).to(tl.float32)
        through = grad * (1 - squashed * squashed)
        if dz is not None:
            store_spec(dz, part, series, frame, present & writes, grad, PARTS, PLANAR)
            store_spec(dhidden, part, series, frame, present & writes, through, PARTS, PLANAR)
        along_bias += tl.sum(through, 1)
        values = load_spec(spec, inputs, series, frame, present, PARTS, PLANAR)
        outer = dot(through, tl.trans(values), outer, PRECISION)
    own = sums + tl.program_id(0).to(tl.int64) * (PARTS + 2) * PARTS
    store_matrix(own, inputs, part, PARTS, PARTS, tl.trans(outer))
    tl.store(own + PARTS * PARTS + part, along_bias, (part < PARTS) & writes)
    tl.store(own + (PARTS + 1) * PARTS + part, along_gain, (part < PARTS) & writes)


@triton.jit(do_not_specialize=["series"])
def frequency_feed_forward_spec_gradient_kernel(
    dhidden: Spectrogram, weight: tl.tensor, dz: Spectrogram, series: tl.tensor,
    PARTS: tl.constexpr, PLANAR: tl.constexpr, PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Adds to dz, in place, what reaches spec through h. That makes it the gradient of spec."""
    own, frame = columns_of(tl.program_id(0), pitch_of(dz.frames), COLUMNS)
    part, present = tl.program_id(1) * ROWS + tl.arange(0, ROWS), own < series
    total = mix_bins(dhidden, weight, part, own, frame, present, True, PARTS, PLANAR, PRECISION)
    total += load_spec(dz, part, own, frame, present, PARTS, PLANAR)
    store_spec(dz, part, own, frame, present, total, PARTS, PLANAR)


@triton.jit
def row_sum(
    sums: tl.tensor, row: tl.tensor, first: tl.tensor, count: tl.tensor, PARTS: tl.constexpr
) -> tl.tuple:
    """The even and the odd ones of 32 columns of a row, summed over the `count` programs."""
    total, j = tl.zeros([32, 32], tl.float32), first + tl.arange(0, 32)
    for start in range(0, count, 32):
        program = span(start, 32)
        at = sums + ((program * (PARTS + 2) + row) * PARTS)[:, None] + j[None, :]
        total += tl.load(at, (program < count)[:, None] & (j < PARTS)[None, :], 0.0)
    return tl.split(tl.reshape(tl.sum(total, 0), [16, 2]))


@triton.jit(do_not_specialize=["count"])
def frequency_feed_forward_sums_kernel(
    sums: tl.tensor, dweight: tl.tensor, dbias: tl.tensor, dgain: tl.tensor, count: tl.tensor,
    PARTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes two rows of the sums: one bin of the weight, or the bias and the gain."""
    row, along_gain = 2 * tl.program_id(0), 0.0
    for first in range(0, PARTS, 32):
        even = first + 2 * tl.arange(0, 16)
        a, b = row_sum(sums, row, first, count, PARTS)
        c, d = row_sum(sums, row + 1, first, count, PARTS)
        along_gain += tl.sum(c + d)
        if dweight is not None:
            at, inside = dweight + row // 2 * PARTS + even, (even < PARTS) & (row < PARTS)
            tl.store(at, a + d, inside)
            tl.store(at + 1, b - c, inside)
        if dbias is not None:
            tl.store(dbias + even, a, (even < PARTS) & (row == PARTS))
            tl.store(dbias + even + 1, b, (even < PARTS) & (row == PARTS))
    if dgain is not None:
        tl.store(dgain, along_gain, row == PARTS)


@triton.jit(do_not_specialize=["series"])
def gated_bin_matmul_gates_backward_kernel(
    along: tl.tensor, sums: tl.tensor, dsums: tl.tensor, series: tl.tensor, parts: tl.tensor,
    mask: Mask, SERIES: tl.constexpr,
) -> None:  # fmt: skip
    """Back through `dropout(sigmoid|sums|)`, from partial gradients `[k, parts, series]`."""
    own, k = block_of(0, SERIES), tl.program_id(1).to(tl.int64)
    grad = tl.zeros([SERIES], tl.float32)
    for first in range(0, parts, 16):
        grad += tl.sum(
            load_matrix(along + k * parts * series, span(first, 16), own, parts, series), 0
        )
    at, present = own * tl.num_programs(1) + k, own < series
    re, im = load(sums + 2 * at, present), load(sums + 2 * at + 1, present)
    modulus = tl.sqrt(re * re + im * im)
    decay = tl.exp(-modulus)
    factor = drop(grad, at, mask) * decay / ((1 + decay) * (1 + decay))
    factor /= tl.where(modulus == 0, 1.0, modulus)
    tl.store(dsums + 2 * at, re * factor, present)
    tl.store(dsums + 2 * at + 1, im * factor, present)


def through_blend(
    spec: Tensor, framing: Framing, weight: Tensor, bias: Tensor, gain: Tensor | None,
    mask: Mask | None, dy: Tensor, dspec: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dgain: Tensor | None,
) -> None:  # fmt: skip
    sizes, parts, frames = series_sizes(dy), framing.parts, framing.frames
    tiles, weight = column_tiles(sizes["count"], frames), weight.contiguous()
    inputs = min(MOST_INPUTS, max(FEWEST_INPUTS, power_of_two(parts)))
    down, across = blocks(parts, ROWS.value), blocks(parts, inputs)
    programs = min(tiles, blocks(MOST_PARTIAL_SUMS, down * across))
    sums, dz, dhidden = floats(dy, programs, parts + 2, parts), None, None
    if dspec is not None:
        dz, dhidden = Spectrogram(dspec, frames), Spectrogram(torch.empty_like(dspec), frames)
    launch(
        frequency_feed_forward_backward_kernel, (programs, down, across), dy=dy,
        table=frame_transform(framing.n_fft, dy.device, True, True),
        spec=Spectrogram(spec.contiguous(), frames), weight=weight, bias=bias, gain=gain, dz=dz,
        dhidden=dhidden, sums=sums, **sizes, tiles=tiles, mask=mask, INPUTS=inputs,
        **framing.options(),
    )  # fmt: skip
    if dspec is not None:
        launch(
            frequency_feed_forward_spec_gradient_kernel, (tiles, down), dhidden=dhidden,
            weight=weight, dz=dz, series=sizes["count"], PARTS=parts, PLANAR=framing.planar,
            COLUMNS=COLUMNS, num_stages=1,
        )  # fmt: skip
    if dweight is not None or dbias is not None or dgain is not None:
        launch(
            frequency_feed_forward_sums_kernel, (parts // 2 + 1,), sums=sums, dweight=dweight,
            dbias=dbias, dgain=dgain, count=programs, PARTS=parts,
        )  # fmt: skip


def through_gates(along: Tensor, sums: Tensor, mask: Mask | None) -> Tensor:
    """The gradient of the gates' complex sums, from the gates' partial gradients."""
    (count, parts, series), dsums = along.shape, floats(sums, *sums.shape)
    launch(
        gated_bin_matmul_gates_backward_kernel, (blocks(series, 64), count), along=along, sums=sums,
        dsums=dsums, series=series, parts=parts, mask=mask, SERIES=64,
    )  # fmt: skip
    return dsums


def frequency_feed_forward_forward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    framing = Framing(n_fft, hop, spec.shape[3])
    overlap_add(spec, framing, y, True, weight, bias, gain, total, dropout_mask(p, seed))


def frequency_feed_forward_backward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: None, n_fft: int, hop: int, length: int, p: float, dy: Tensor,
    *gradients: Tensor | None,
) -> None:  # fmt: skip
    framing = Framing(n_fft, hop, spec.shape[3])
    through_blend(spec, framing, weight, bias, gain, dropout_mask(p, seed), dy, *gradients)
