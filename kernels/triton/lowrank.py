"""The low-rank per-bin matmul for small batches, with its kernel W only ever in registers.

A tile of W is one input frame n of some channels and output frames, `mix · basis[:, m, n]`: a dot
over the rank. The batch then meets it elementwise. `size` is (channels, bins, frames, rank), and
every tensor is contiguous pairs. Only the spectrograms may be PLANAR (spectrogram.py).
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .bins import add_planes, no_planes
from .launch import blocks, launch
from .spectrogram import pitch_of
from .tiles import kernel, span


@triton.jit
def load_pairs(x: tl.tensor, at: tl.tensor, inside: tl.tensor) -> tl.tuple:
    both = x + 2 * tl.expand_dims(at, -1) + tl.arange(0, 2)
    return tl.split(tl.load(both, tl.expand_dims(inside, -1), 0.0))


@triton.jit
def store_pairs(
    x: tl.tensor, at: tl.tensor, inside: tl.tensor, re: tl.tensor, im: tl.tensor
) -> None:
    tl.store(x + 2 * at, re, inside)
    tl.store(x + 2 * at + 1, im, inside)


@triton.jit
def spec_rows(
    b: tl.tensor, c: tl.tensor, m: tl.tensor, batch: tl.tensor, size: tl.tuple
) -> tl.tuple:
    """The number of bin m of the series `[b, c, 1]` among all bins, and which of them exist."""
    b, c = b[:, None, None], c[None, :, None]
    return (b * size[0] + c) * size[1] + m, (b < batch) & (c < size[0])


@triton.jit
def load_frames(
    x: tl.tensor, row: tl.tensor, frame: tl.tensor, present: tl.tensor, frames: tl.tensor,
    PLANAR: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    if PLANAR:
        pitch = pitch_of(frames)
        at, inside = x + 2 * row * pitch + frame, present & (frame < pitch)
        re, im = tl.load(at, inside, 0.0), tl.load(at + pitch, inside, 0.0)
    else:
        re, im = load_pairs(x, row * frames + frame, present & (frame < frames))
    return re, im


@triton.jit
def bin_and_columns(tile: tl.tensor, size: tl.tuple, COLUMNS: tl.constexpr) -> tl.tuple:
    across = tl.cdiv(size[2], COLUMNS)
    return (tile // across).to(tl.int64), span(tile % across * COLUMNS, COLUMNS)


@kernel
def lowrank_multiply_kernel(
    x: tl.tensor, mix: tl.tensor, basis: tl.tensor, y: tl.tensor, batch: tl.tensor, size: tl.tuple,
    ADJOINT: tl.constexpr, PLANAR: tl.constexpr, PRECISION: tl.constexpr,
    BATCH: tl.constexpr, CHANNELS: tl.constexpr, COLUMNS: tl.constexpr, RANK: tl.constexpr,
) -> None:  # fmt: skip
    """y = x · W, or with ADJOINT x · Wᴴ. The grid is (bins and columns, channels, batch)."""
    channels, bins, frames, rank = size
    m, o = bin_and_columns(tl.program_id(0), size, COLUMNS)
    c = span(tl.program_id(1) * CHANNELS, CHANNELS)
    row, present = spec_rows(span(tl.program_id(2) * BATCH, BATCH), c, m, batch, size)
    re = tl.zeros([BATCH, CHANNELS, COLUMNS], tl.float32)
    im = tl.zeros([BATCH, CHANNELS, COLUMNS], tl.float32)
    for n in range(frames):
        within = o * frames + n if ADJOINT else o + tl.cast(n, tl.int64) * frames
        p, q, r = no_planes(CHANNELS, COLUMNS)
        for first in range(0, rank, RANK):
            i = span(first, RANK)
            inside = (c < channels)[:, None] & (i < rank)[None, :]
            a_re, a_im = load_pairs(mix, c[:, None] * rank + i[None, :], inside)
            at = ((i * bins + m) * frames * frames)[:, None] + within[None, :]
            b_re, b_im = load_pairs(basis, at, (i < rank)[:, None] & (o < frames)[None, :])
            p, q, r = add_planes(a_re, a_im, b_re, b_im, p, q, r, PRECISION)
        w_re, w_im = (p - q)[None, :, :], (p + q - r if ADJOINT else r - p - q)[None, :, :]
        x_re, x_im = load_frames(x, row, n, present, size[2], PLANAR)
        re += x_re * w_re - x_im * w_im
        im += x_re * w_im + x_im * w_re
    frame = o[None, None, :]
    if PLANAR:
        pitch = pitch_of(frames)
        tl.store(y + 2 * row * pitch + frame, re, present & (frame < pitch))
        tl.store(y + (2 * row + 1) * pitch + frame, im, present & (frame < pitch))
    else:
        store_pairs(y, row * frames + frame, present & (frame < frames), re, im)


@triton.jit
def kernel_gradient(
    x: tl.tensor, dy: tl.tensor, c: tl.tensor, m: tl.tensor, n: tl.tensor, o: tl.tensor,
    batch: tl.tensor, size: tl.tuple, BATCH: tl.constexpr, PLANAR: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """`[c, o]`: Σ_b conj(x[b, c, m, n]) · dy[b, c, m, o]."""
    re = tl.zeros([c.shape[0], o.shape[0]], tl.float32)
    im = tl.zeros([c.shape[0], o.shape[0]], tl.float32)
    for first in range(0, batch, BATCH):
        row, present = spec_rows(span(first, BATCH), c, m, batch, size)
        x_re, x_im = load_frames(x, row, n, present, size[2], PLANAR)
        g_re, g_im = load_frames(dy, row, o[None, None, :], present, size[2], PLANAR)
        re += tl.sum(x_re * g_re + x_im * g_im, 0)
        im += tl.sum(x_re * g_im - x_im * g_re, 0)
    return re, im


@kernel
def lowrank_basis_gradient_kernel(
    x: tl.tensor, mix: tl.tensor, dy: tl.tensor, dbasis: tl.tensor, batch: tl.tensor,
    size: tl.tuple,
    PLANAR: tl.constexpr, PRECISION: tl.constexpr,
    BATCH: tl.constexpr, CHANNELS: tl.constexpr, COLUMNS: tl.constexpr, RANK: tl.constexpr,
) -> None:  # fmt: skip
    """The grid is (bins and columns, input frames, rank). A program sums over all channels."""
    channels, bins, frames, rank = size
    m, o = bin_and_columns(tl.program_id(0), size, COLUMNS)
    n, i = tl.program_id(1).to(tl.int64), span(tl.program_id(2) * RANK, RANK)
    p, q, r = no_planes(RANK, COLUMNS)
    for first in range(0, channels, CHANNELS):
        c = span(first, CHANNELS)
        inside = (i < rank)[:, None] & (c < channels)[None, :]
        a_re, a_im = load_pairs(mix, i[:, None] + c[None, :] * rank, inside)
        re, im = kernel_gradient(x, dy, c, m, n, o, batch, size, BATCH, PLANAR)
        p, q, r = add_planes(a_re, -a_im, re, im, p, q, r, PRECISION)
    at = (((i * bins + m) * frames + n) * frames)[:, None] + o[None, :]
    store_pairs(dbasis, at, (i < rank)[:, None] & (o < frames)[None, :], p - q, r - p - q)


@kernel
def lowrank_mix_gradient_kernel(
    x: tl.tensor, basis: tl.tensor, dy: tl.tensor, parts: tl.tensor, batch: tl.tensor,
    size: tl.tuple,
    PLANAR: tl.constexpr, PRECISION: tl.constexpr,
    BATCH: tl.constexpr, CHANNELS: tl.constexpr, COLUMNS: tl.constexpr, RANK: tl.constexpr,
) -> None:  # fmt: skip
    """The grid is (bins and columns, channels, rank), with a part for each of the first."""
    channels, bins, frames, rank = size
    tile = tl.program_id(0).to(tl.int64)
    m, o = bin_and_columns(tl.program_id(0), size, COLUMNS)
    c, i = span(tl.program_id(1) * CHANNELS, CHANNELS), span(tl.program_id(2) * RANK, RANK)
    p, q, r = no_planes(CHANNELS, RANK)
    for n in range(frames):
        at = o[:, None] + (((i * bins + m) * frames + n) * frames)[None, :]
        b_re, b_im = load_pairs(basis, at, (o < frames)[:, None] & (i < rank)[None, :])
        re, im = kernel_gradient(x, dy, c, m, n, o, batch, size, BATCH, PLANAR)
        p, q, r = add_planes(re, im, b_re, -b_im, p, q, r, PRECISION)
    own = (tile * channels + c)[:, None] * rank + i[None, :]
    store_pairs(parts, own, (c < channels)[:, None] & (i < rank)[None, :], p - q, r - p - q)


BATCH, CHANNELS, COLUMNS, DEPTH, RANK = 8, 16, 16, 16, 64
TILE = {"BATCH": BATCH, "CHANNELS": CHANNELS, "COLUMNS": COLUMNS, "num_warps": 4, "num_stages": 1}


def _size(spec: Tensor, basis: Tensor) -> tuple[tuple[int, ...], int]:
    """The kernels' `size`, and the count of the tiles of bins and columns."""
    rank, bins, frames = basis.shape[:3]
    return (spec.shape[1], bins, frames, rank), bins * blocks(frames, COLUMNS)


def multiply(
    x: Tensor, mix: Tensor, basis: Tensor, y: Tensor, adjoint: bool = False, planar: bool = False
) -> None:
    size, tiles = _size(x, basis)
    launch(
        lowrank_multiply_kernel, (tiles, blocks(size[0], CHANNELS), blocks(len(x), BATCH)),
        x.contiguous(), mix.contiguous(), basis.contiguous(), y, len(x), size,
        ADJOINT=adjoint, PLANAR=planar, RANK=DEPTH, **TILE,
    )  # fmt: skip


def through_product(
    spec: Tensor, mix: Tensor, basis: Tensor, dy: Tensor, dspec: Tensor | None,
    dmix: Tensor | None, dbasis: Tensor | None, planar: bool = False,
) -> None:  # fmt: skip
    spec, mix, basis, dy = (x.contiguous() for x in (spec, mix, basis, dy))
    size, tiles = _size(spec, basis)
    if dspec is not None:
        multiply(dy, mix, basis, dspec, True, planar)
    if dbasis is not None:
        launch(
            lowrank_basis_gradient_kernel, (tiles, size[2], blocks(size[3], RANK)),
            spec, mix, dy, dbasis, len(spec), size, PLANAR=planar, RANK=RANK, **TILE,
        )  # fmt: skip
    if dmix is not None:
        parts = dmix.new_empty(tiles, *dmix.shape)
        launch(
            lowrank_mix_gradient_kernel, (tiles, blocks(size[0], CHANNELS), blocks(size[3], RANK)),
            spec, basis, dy, parts, len(spec), size, PLANAR=planar, RANK=RANK, **TILE,
        )  # fmt: skip
        torch.sum(parts, 0, out=dmix)


def lowrank_bin_matmul_forward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, y: Tensor
) -> None:
    multiply(spec, mix, basis, y)


def lowrank_bin_matmul_backward(
    spec: Tensor, mix: Tensor, basis: Tensor, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dmix: Tensor | None, dbasis: Tensor | None,
) -> None:  # fmt: skip
    through_product(spec, mix, basis, dy, dspec, dmix, dbasis)
