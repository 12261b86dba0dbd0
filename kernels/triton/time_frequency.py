"""The backward pass of what surrounds the matmul in a TFDNet scale: the blend, and the gates.

The blend is `gain · dropout(istft(z))` with `z = spec + tanh(h)` and `h = weightᵀ · spec + bias`.
Its forward pass is `synthesize` in stft.py. h is computed again here, and not stored.
"""

from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, mask
from .launch import (
    blocks,
    exact_precision,
    launch,
    power_of_two,
    series_size,
    strided,
)
from .spectrogram import (
    ROWS,
    columns_of,
    feed_forward,
    load_spec,
    mix_bins,
    pitch_of,
    store_spec,
)
from .stft import COLUMNS, Framing, column_tiles, overlap_add, transform_frames
from .tables import frame_transform
from .tiles import block_of, kernel, load_matrix, span, store_matrix


@kernel
def frequency_feed_forward_backward_kernel(
    dy: tl.tuple, table: tl.tensor, spec: tl.tuple, layer: tl.tuple, gain: tl.tensor,
    dz: tl.tuple, dhidden: tl.tuple, sums: tl.tensor, size: tl.tuple, count: tl.tensor,
    mask: tl.tuple, leading: tl.tensor,
    PLANAR: tl.constexpr, N_FFT: tl.constexpr, HOP: tl.constexpr, PRECISION: tl.constexpr,
    INPUTS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of z and h. The programs along grid axis 0 share the `count` tiles of columns.

    Each leaves partial `sums`, `[parts + 2, parts]`: `spec · dhiddenᵀ`, then a row for the bias's
    gradient and one for the gain's. Grid axis 1 counts the parts of h, and axis 2 those of spec.
    """
    size = (leading, size[1], size[2])
    PARTS: tl.constexpr = N_FFT // 2 * 2 + 2
    part = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    inputs, writes = tl.program_id(2) * INPUTS + tl.arange(0, INPUTS), tl.program_id(2) == 0
    outer = tl.zeros([INPUTS, ROWS], tl.float32)
    along_bias, along_gain = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.float32)
    for tile in range(tl.program_id(0), count, tl.num_programs(0)):
        series, frame = columns_of(tile, pitch_of(spec[1]), COLUMNS)
        present = series < leading
        grad = transform_frames(
            dy, table, part, series, frame, size, spec[1], mask, True, N_FFT, HOP, PRECISION
        )
        squashed = feed_forward(spec, layer, part, series, frame, present, PARTS, PLANAR, PRECISION)
        if gain is not None:
            z = load_spec(spec, part, series, frame, present, PARTS, PLANAR) + squashed
            along_gain += tl.sum(z * grad, 1)
            grad *= tl.load(gain)
        through = grad * (1 - squashed * squashed)
        if dz is not None:
            store_spec(dz, part, series, frame, present & writes, grad, PARTS, PLANAR)
            store_spec(dhidden, part, series, frame, present & writes, through, PARTS, PLANAR)
        along_bias += tl.sum(through, 1)
        values = load_spec(spec, inputs, series, frame, present, PARTS, PLANAR)
        outer = tl.dot(values, tl.trans(through), outer, input_precision=PRECISION)
    own = sums + tl.program_id(0).to(tl.int64) * (PARTS + 2) * PARTS
    store_matrix(own, inputs, part, PARTS, PARTS, outer)
    tl.store(own + PARTS * PARTS + part, along_bias, (part < PARTS) & writes)
    tl.store(own + (PARTS + 1) * PARTS + part, along_gain, (part < PARTS) & writes)


@kernel
def frequency_feed_forward_spec_gradient_kernel(
    dhidden: tl.tuple, weight: tl.tensor, dz: tl.tuple, series: tl.tensor,
    PARTS: tl.constexpr, PLANAR: tl.constexpr, PRECISION: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Adds to dz, in place, what reaches spec through h. That makes it the gradient of spec."""
    own, frame = columns_of(tl.program_id(0), pitch_of(dz[1]), COLUMNS)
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


@kernel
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


@kernel
def gated_bin_matmul_gates_backward_kernel(
    along: tl.tensor, sums: tl.tensor, dsums: tl.tensor, series: tl.tensor, parts: tl.tensor,
    mask: tl.tuple, SERIES: tl.constexpr,
) -> None:  # fmt: skip
    """Back through `dropout(sigmoid|sums|)`, from partial gradients `[k, parts, series]`."""
    own, k = block_of(0, SERIES), tl.program_id(1).to(tl.int64)
    grad = tl.zeros([SERIES], tl.float32)
    for first in range(0, parts, 16):
        grad += tl.sum(
            load_matrix(along + k * parts * series, span(first, 16), own, parts, series), 0
        )
    at, present = own * tl.num_programs(1) + k, own < series
    re, im = tl.load(sums + 2 * at, present, 0.0), tl.load(sums + 2 * at + 1, present, 0.0)
    modulus = tl.sqrt(re * re + im * im)
    decay = tl.exp(-modulus)
    factor = drop(grad, at, mask) * decay / ((1 + decay) * (1 + decay))
    factor /= tl.where(modulus == 0, 1.0, modulus)
    tl.store(dsums + 2 * at, re * factor, present)
    tl.store(dsums + 2 * at + 1, im * factor, present)


MOST_PARTIAL_SUMS, MOST_INPUTS = 512, 64


def through_blend(
    spec: Tensor, framing: Framing, layer: tuple[Tensor, Tensor], gain: Tensor | None, dropout: Any,
    dy: Tensor, dspec: Tensor | None, *dlayer_and_gain: Tensor | None,
) -> None:  # fmt: skip
    """Fills the gradients of spec, and of the weight, the bias and the gain."""
    size, parts, frames = series_size(dy), framing.parts, framing.frames
    tiles, inputs = column_tiles(size[0], frames), min(MOST_INPUTS, power_of_two(parts))
    across = blocks(parts, ROWS.value), blocks(parts, inputs)
    programs = min(tiles, blocks(MOST_PARTIAL_SUMS, across[0] * across[1]))
    sums = dy.new_empty(programs, parts + 2, parts)
    dz, dhidden = (
        (None, None) if dspec is None else ((dspec, frames), (torch.empty_like(dspec), frames))
    )
    launch(
        frequency_feed_forward_backward_kernel, (programs, *across), strided(dy),
        frame_transform(framing.n_fft, dy.device, True, True), (spec, frames), layer, gain, dz,
        dhidden, sums, size, tiles, dropout, INPUTS=inputs, **framing.options(),
    )  # fmt: skip
    if dspec is not None:
        launch(
            frequency_feed_forward_spec_gradient_kernel, (tiles, across[0]), dhidden, layer[0],
            dz, size[0], PARTS=parts,
            PLANAR=framing.planar, PRECISION=exact_precision(), COLUMNS=COLUMNS, num_stages=1,
        )  # fmt: skip
    if any(gradient is not None for gradient in dlayer_and_gain):
        grid = (parts // 2 + 1,)
        launch(
            frequency_feed_forward_sums_kernel, grid, sums, *dlayer_and_gain, programs, PARTS=parts
        )


def through_gates(along: Tensor, sums: Tensor, dropout: Any) -> Tensor:
    """The gradient of the gates' complex sums, from the gates' partial gradients."""
    (count, parts, series), dsums = along.shape, torch.empty_like(sums)
    grid = blocks(series, 64), count
    launch(
        gated_bin_matmul_gates_backward_kernel,
        grid,
        along,
        sums,
        dsums,
        series,
        parts,
        dropout,
        SERIES=64,
    )
    return dsums


def frequency_feed_forward_forward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    layer = weight.contiguous(), bias.contiguous()
    overlap_add(
        spec, Framing(n_fft, hop, spec.shape[3]), y, True, layer, gain, total, mask(p, seed)
    )


def frequency_feed_forward_backward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: None, n_fft: int, hop: int, length: int, p: float, dy: Tensor,
    *gradients: Tensor | None,
) -> None:  # fmt: skip
    framing, layer = Framing(n_fft, hop, spec.shape[3]), (weight.contiguous(), bias.contiguous())
    through_blend(spec.contiguous(), framing, layer, gain, mask(p, seed), dy, *gradients)
