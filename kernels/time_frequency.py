"""The backward pass of what surrounds the matmul in a TFDNet scale: the blend, and the gates.

The blend is `gain · dropout(istft(z))` with `z = spec + tanh(h)` and `h = weightᵀ · spec + bias`.
Its forward pass is `synthesize` in kernels/stft.py. h is computed again here, and not stored.
"""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.spectrogram import (
    ROWS,
    columns_of,
    feed_forward,
    load_spec,
    mix_bins,
    pitch_of,
    store_spec,
)
from tsfast.kernels.stft import transform_frames
from tsfast.kernels.tiles import block_of, kernel, load_matrix, span, store_matrix


@kernel
def frequency_feed_forward_backward(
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
def add_mixed(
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
def sum_layer_gradients(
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
def gates_backward(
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
