"""The backward pass of what surrounds the matmul in a TFDNet scale: the blend, and the gates.

The blend is `gain · dropout(istft(z))` with `z = spec + tanh(h)` and `h = weightᵀ · spec + bias`.
Its forward pass is `istft_kernel`. h is computed again here, and not stored.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .activation import logistic
from .dropout import Mask, drop, dropout_mask
from .launch import blocks, launch, power_of_two
from .series import Series, Shape, series_sizes
from .spectrogram import ROWS, Framing, column_tiles, columns_of, feed_forward, mix_bins, spec_tile
from .stft import overlap_add, transform_frames
from .sums import floats, pair_sums
from .tables import frame_transform
from .tiles import Tile, dot, load, matrix, own_block, pairs, span, store, vector

MOST_PARTIAL_SUMS, FEWEST_INPUTS, MOST_INPUTS, SERIES = 512, 32, 64, tl.constexpr(64)


@triton.jit(do_not_specialize=["count", "tiles"])
def frequency_feed_forward_backward_kernel(
    dy: Series, table: tl.tensor, spec: tl.tensor, framing: Framing, weight: tl.tensor,
    bias: tl.tensor, gain: tl.tensor, dz: tl.tensor, dhidden: tl.tensor, sums: tl.tensor,
    count: tl.tensor, length: tl.tensor, channels: tl.tensor, tiles: tl.tensor, mask: Mask,
    PRECISION: tl.constexpr, INPUTS: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of z and h. The programs along grid axis 0 share the `tiles` of columns.

    Each leaves partial `sums`, `[parts + 2, parts]`: `spec · dhiddenᵀ`, then a row for the bias's
    gradient and one for the gain's. Grid axis 1 counts the parts of h, and axis 2 those of spec.
    """
    PARTS: tl.constexpr = framing.PARTS
    shape, part = Shape(count, length, channels), tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    inputs, writes = tl.program_id(2) * INPUTS + tl.arange(0, INPUTS), tl.program_id(2) == 0
    outer = tl.zeros([ROWS, INPUTS], tl.float32)
    along_bias, along_gain = tl.zeros([ROWS], tl.float32), tl.zeros([ROWS], tl.float32)
    for number in range(tl.program_id(0), tiles, tl.num_programs(0)):
        columns = columns_of(number, count, framing.frames)
        tile = spec_tile(framing, part, columns)
        grad = transform_frames(dy, shape, framing, table, part, columns, mask, True, PRECISION)
        squashed = feed_forward(spec, framing, weight, bias, part, columns, PRECISION)
        if gain is not None:
            along_gain += tl.sum((load(spec, tile) + squashed) * grad, 1)
            grad *= tl.load(gain).to(tl.float32)
        through = grad * (1 - squashed * squashed)
        store(dz, Tile(tile.at, tile.inside & writes), grad)
        store(dhidden, Tile(tile.at, tile.inside & writes), through)
        along_bias += tl.sum(through, 1)
        values = load(spec, spec_tile(framing, inputs, columns))
        outer = dot(through, tl.trans(values), outer, PRECISION)
    own = sums + tl.program_id(0).to(tl.int64) * (PARTS + 2) * PARTS
    store(own, matrix(inputs, part, PARTS, PARTS), tl.trans(outer))
    tl.store(own + PARTS * PARTS + part, along_bias, (part < PARTS) & writes)
    tl.store(own + (PARTS + 1) * PARTS + part, along_gain, (part < PARTS) & writes)


@triton.jit(do_not_specialize=["count"])
def frequency_feed_forward_spec_gradient_kernel(
    dhidden: tl.tensor, framing: Framing, weight: tl.tensor, dz: tl.tensor, count: tl.tensor,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Adds to dz, in place, what reaches spec through h. That makes it the gradient of spec."""
    columns = columns_of(tl.program_id(0), count, framing.frames)
    part = tl.program_id(1) * ROWS + tl.arange(0, ROWS)
    tile = spec_tile(framing, part, columns)
    total = mix_bins(dhidden, framing, weight, part, columns, True, PRECISION)
    store(dz, tile, total + load(dz, tile))


@triton.jit(do_not_specialize=["count"])
def frequency_feed_forward_sums_kernel(
    sums: tl.tensor, dweight: tl.tensor, dbias: tl.tensor, dgain: tl.tensor, count: tl.tensor,
    PARTS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes two rows of the sums: one bin of the weight, or the bias and the gain."""
    own, along_gain = tl.program_id(0), 0.0
    for first in range(0, PARTS, 32):
        row, bins = sums + 2 * own * PARTS + first, span(first // 2, 16)
        a, b = pair_sums(row, count, PARTS - first, (PARTS + 2) * PARTS)
        c, d = pair_sums(row + PARTS, count, PARTS - first, (PARTS + 2) * PARTS)
        along_gain += tl.sum(c + d)
        if own < PARTS // 2:
            store(dweight, pairs(vector(bins, PARTS // 2, own)), tl.join(a + d, b - c))
        else:
            store(dbias, pairs(vector(bins, PARTS // 2)), tl.join(a, b))
    store(dgain, Tile(0, own == PARTS // 2), along_gain)


@triton.jit(do_not_specialize=["series"])
def gated_bin_matmul_gates_backward_kernel(
    along: tl.tensor, sums: tl.tensor, dsums: tl.tensor, series: tl.tensor, parts: tl.tensor,
    mask: Mask,
) -> None:  # fmt: skip
    """Back through `dropout(sigmoid|sums|)`, from partial gradients `[k, parts, series]`."""
    own, k, grad = own_block(0, SERIES), tl.program_id(1), tl.zeros([SERIES], tl.float32)
    for first in range(0, parts, 16):
        grad += tl.sum(load(along, matrix(span(first, 16), own, parts, series, k)), 0)
    tile = Tile(own * tl.num_programs(1) + k, own < series)
    values = load(sums, pairs(tile))
    modulus = tl.sqrt(tl.sum(values * values, 1))
    factor = drop(grad, tile.at, mask) * logistic(modulus)[1] / tl.where(modulus == 0, 1.0, modulus)
    store(dsums, pairs(tile), values * factor[:, None])


def through_blend(
    spec: Tensor, framing: Framing, weight: Tensor, bias: Tensor, gain: Tensor | None,
    mask: Mask | None, dy: Tensor, dspec: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dgain: Tensor | None,
) -> None:  # fmt: skip
    sizes, parts, weight = series_sizes(dy), framing.PARTS.value, weight.contiguous()
    tiles = column_tiles(sizes["count"], framing.frames)
    inputs = min(MOST_INPUTS, max(FEWEST_INPUTS, power_of_two(parts)))
    down, across = blocks(parts, ROWS), blocks(parts, inputs)
    programs = min(tiles, blocks(MOST_PARTIAL_SUMS, down * across))
    sums = floats(dy, programs, parts + 2, parts)
    dhidden = None if dspec is None else torch.empty_like(dspec)
    launch(
        frequency_feed_forward_backward_kernel, (programs, down, across), dy=dy, spec=spec,
        table=frame_transform(framing.N_FFT.value, dy.device, True, True), framing=framing,
        weight=weight, bias=bias, gain=gain, dz=dspec, dhidden=dhidden, sums=sums, **sizes,
        tiles=tiles, mask=mask, INPUTS=inputs, num_stages=1,
    )  # fmt: skip
    if dspec is not None:
        launch(
            frequency_feed_forward_spec_gradient_kernel, (tiles, down), dhidden=dhidden,
            framing=framing, weight=weight, dz=dspec, count=sizes["count"], num_stages=1,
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
        gated_bin_matmul_gates_backward_kernel, (blocks(series, SERIES), count), along=along,
        sums=sums, dsums=dsums, series=series, parts=parts, mask=mask,
    )  # fmt: skip
    return dsums


def frequency_feed_forward_forward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: Tensor | None, n_fft: int, hop: int, length: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    framing, mask = Framing.of(n_fft, hop, spec.shape[3]), dropout_mask(p, seed)
    overlap_add(spec, framing, y, weight=weight, bias=bias, gain=gain, addend=total, mask=mask)


def frequency_feed_forward_backward(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Tensor | None,
    total: None, n_fft: int, hop: int, length: int, p: float, dy: Tensor,
    *gradients: Tensor | None,
) -> None:  # fmt: skip
    framing = Framing.of(n_fft, hop, spec.shape[3])
    through_blend(spec, framing, weight, bias, gain, dropout_mask(p, seed), dy, *gradients)
