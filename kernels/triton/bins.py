"""A batched complex matmul, from which all the per-bin matmuls and their gradients are made.

An operand is `(pointer, strides of term, outer, inner and row, plane)`, and its columns are
contiguous. Its flags say how it is held and read:

- As pairs of (re, im), which is how torch holds complex values. Strides count pairs.
- PLANAR: a row of real parts, and `plane` further on a row of imaginary ones, each padded with
  zeros to a multiple of four. Strides count fours, so the compiler sees that loads are aligned.
- TRANSPOSED and CONJUGATE apply after the load, so that reads always run along rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .tiles import kernel, span
from .tuning import Tile, with_best_tile

PLANAR = tl.constexpr(1)
TRANSPOSED = tl.constexpr(2)
CONJUGATE = tl.constexpr(4)


@triton.jit
def addresses(
    x: tl.tuple, place: tl.tuple, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    FLAGS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Pointers to `[i, j]` of the matrix at `place`, and which exist. Pairs have a third axis."""
    row = place[0] * x[1] + place[1] * x[2] + place[2] * x[3] + i * x[4]
    if PLANAR & FLAGS:
        at = x[0] + 4 * row[:, None] + j[None, :]
        inside = (i < rows)[:, None] & (j < 4 * x[5])[None, :]
    else:
        at = x[0] + (2 * (row[:, None] + j[None, :]))[:, :, None] + tl.arange(0, 2)[None, None, :]
        inside = ((i < rows)[:, None] & (j < columns)[None, :])[:, :, None]
    return at, inside


@triton.jit
def load_tile(
    x: tl.tuple, scale: tl.tuple, place: tl.tuple, i: tl.tensor, j: tl.tensor, rows: tl.tensor,
    columns: tl.tensor, FLAGS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Real and imaginary parts. `scale` is real, with one value for each row as it is held."""
    if TRANSPOSED & FLAGS:
        held, across, count, width = j, i, columns, rows
    else:
        held, across, count, width = i, j, rows, columns
    at, inside = addresses(x, place, held, across, count, width, FLAGS)
    if PLANAR & FLAGS:
        re, im = tl.load(at, inside, 0.0), tl.load(at + 4 * x[5], inside, 0.0)
    else:
        re, im = tl.split(tl.load(at, inside, 0.0))
    if scale is not None:
        own = scale[0] + place[0] * scale[1] + place[1] * scale[2] + held * scale[3]
        factor = tl.load(own, held < count, 0.0)[:, None]
        re, im = re * factor, im * factor
    if CONJUGATE & FLAGS:
        im = -im
    if TRANSPOSED & FLAGS:
        re, im = tl.trans(re), tl.trans(im)
    return re, im


@triton.jit
def no_planes(ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    zeros = tl.zeros([ROWS, COLUMNS], tl.float32)
    return zeros, zeros, zeros


@triton.jit
def add_planes(
    a_re: tl.tensor, a_im: tl.tensor, b_re: tl.tensor, b_im: tl.tensor,
    first: tl.tensor, second: tl.tensor, third: tl.tensor, PRECISION: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """A complex matmul by three dots: first - second, and third - first - second."""
    first = tl.dot(a_re, b_re, first, input_precision=PRECISION)
    second = tl.dot(a_im, b_im, second, input_precision=PRECISION)
    return first, second, tl.dot(a_re + a_im, b_re + b_im, third, input_precision=PRECISION)


@triton.jit
def multiply_tile(
    a: tl.tuple, b: tl.tuple, scale: tl.tuple, place: tl.tuple, i: tl.tensor, j: tl.tensor,
    size: tl.tuple, start: tl.tensor, end: tl.tensor,
    A: tl.constexpr, B: tl.constexpr, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """`Σ_term (scale ∘ a) · b` at `[i, j]`, over the depths from start to end.

    `place` is (outer, inner), and `size` (terms, rows, columns).
    """
    p, q, r = no_planes(i.shape[0], j.shape[0])
    for term in range(size[0]):
        own = (tl.cast(term, tl.int64), place[0], place[1])
        for first in range(start, end, DEPTH):
            d = span(tl.multiple_of(first, DEPTH), DEPTH)
            a_re, a_im = load_tile(a, scale, own, i, d, size[1], end, A)
            b_re, b_im = load_tile(b, None, own, d, j, end, size[2], B)
            p, q, r = add_planes(a_re, a_im, b_re, b_im, p, q, r, PRECISION)
    return p - q, r - p - q


@triton.jit
def store_tile(
    x: tl.tuple, place: tl.tuple, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    re: tl.tensor, im: tl.tensor, FLAGS: tl.constexpr,
) -> None:  # fmt: skip
    at, inside = addresses(x, place, i, j, rows, columns, FLAGS)
    if PLANAR & FLAGS:
        tl.store(at, re, inside)
        tl.store(at + 4 * x[5], im, inside)
    else:
        tl.store(at, tl.join(re, im), inside)


@kernel
def bin_matmul_kernel(
    a: tl.tuple, b: tl.tuple, scale: tl.tuple, c: tl.tuple, along: tl.tensor, size: tl.tuple,
    rows: tl.tensor, count: tl.tensor, others: tl.tensor,
    A: tl.constexpr, B: tl.constexpr, C: tl.constexpr, ADD: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c[outer, inner] = Σ_term (scale ∘ a) · b, or with ADD that much more than it held.

    `size` is (terms, inners, columns), and `count` the depth. Grid axis 1 cuts the depth into parts
    of `others` blocks, whose results are c's terms. With `along`, c is read and not written: each
    program leaves there the real inner product of each of its rows with c's.
    """
    tile, part = tl.program_id(0), tl.program_id(1)
    across, down = tl.cdiv(size[2], COLUMNS), tl.cdiv(rows, ROWS)
    i = span((tile // across % down).to(tl.int64) * ROWS, ROWS)
    j = span(tile % across * COLUMNS, COLUMNS)
    matrix = tile // across // down
    outer, inner = (matrix // size[1]).to(tl.int64), (matrix % size[1]).to(tl.int64)
    start = part * others * DEPTH
    re, im = multiply_tile(
        a, b, scale, (outer, inner), i, j, (size[0], rows, size[2]), start,
        tl.minimum(count, start + others * DEPTH), A, B, PRECISION, DEPTH,
    )  # fmt: skip
    place = (part.to(tl.int64), outer, inner)
    if ADD or along is not None:
        old_re, old_im = load_tile(c, None, place, i, j, rows, size[2], C)
    if along is not None:
        own = matrix.to(tl.int64) * across + tile % across
        tl.store(along + own * rows + i, tl.sum(re * old_re + im * old_im, 1), i < rows)
    elif ADD:
        store_tile(c, place, i, j, rows, size[2], old_re + re, old_im + im, C)
    else:
        store_tile(c, place, i, j, rows, size[2], re, im, C)


COLUMNS, DEPTH = 16, 16
TILES = (
    {"ROWS": 32, "COLUMNS": COLUMNS, "DEPTH": DEPTH, "num_warps": 4},
    {"ROWS": 16, "COLUMNS": COLUMNS, "DEPTH": DEPTH, "num_warps": 2},
)
# A sum over the batch is cut into parts until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 512, 256


@dataclasses.dataclass(frozen=True)
class Matrices:
    """Complex matrices, by a view of their real parts. bins.py describes the layouts.

    The view is `[term, outer, inner, row, column]`, or its last axes. `plane` is the distance in
    floats to the imaginary parts.
    """

    real: Tensor
    plane: int
    transposed: bool = False
    conjugate: bool = False

    @classmethod
    def of_pairs(cls, pairs: Tensor) -> "Matrices":
        return cls(pairs.contiguous()[..., 0], 1)

    def viewed(self, change: Callable[[Tensor], Tensor]) -> "Matrices":
        return dataclasses.replace(self, real=change(self.real))

    @property
    def T(self) -> "Matrices":
        return dataclasses.replace(self, transposed=not self.transposed)

    @property
    def H(self) -> "Matrices":
        return self.T.conj()

    def conj(self) -> "Matrices":
        return dataclasses.replace(self, conjugate=not self.conjugate)

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, rows, columns = (1,) * (5 - self.real.dim()) + self.real.shape
        return (*batch, columns, rows) if self.transposed else (*batch, rows, columns)

    @property
    def flags(self) -> int:
        return (self.plane > 1) + 2 * self.transposed + 4 * self.conjugate

    def operand(self, broadcasts: bool = True) -> tuple[Any, ...]:
        """An axis of size one broadcasts, except in a result."""
        real, unit = self.real[(None,) * (5 - self.real.dim())], 4 if self.plane > 1 else 2
        sizes, strides = real.shape[:3], real.stride()
        batch = [
            0 if broadcasts and n == 1 else stride // unit
            for n, stride in zip(sizes, strides, strict=False)
        ]
        return real, *batch, strides[3] // unit, self.plane // 4


def by_bin(spec: Matrices) -> Matrices:
    """From `[B, C, bins, frames]` to `[bins, series, frames]`."""
    return spec.viewed(lambda x: x.flatten(0, 1).transpose(0, 1))


def matmul(
    a: Matrices, b: Matrices, c: Matrices, role: str, scale: tuple[Any, ...] | None = None,
    along: Tensor | None = None, add: bool = False,
) -> None:  # fmt: skip
    """`c = ((scale * a) @ b).sum(0)`; or where c has several terms, a part of the depth for each.

    Calls of one `role` and equal weights share their block size.
    """
    (parts, outers, inners, rows, columns), depth = c.shape, a.shape[4]
    size = max(a.shape[0], b.shape[0]), inners, columns

    def run(tile: Tile) -> None:
        tiles = outers * inners * blocks(rows, tile["ROWS"]) * blocks(columns, COLUMNS)
        launch(
            bin_matmul_kernel, (tiles, parts), a.operand(), b.operand(), scale,
            c.operand(broadcasts=False), along, size, rows, depth, blocks(depth, parts * DEPTH),
            A=a.flags, B=b.flags, C=c.flags, ADD=add, num_stages=1, **tile,
        )  # fmt: skip

    if add:  # which cannot be run twice, and so not be timed
        return run(TILES[0])
    return with_best_tile((role, outers, size, a.flags), a.real.device, TILES, run)


def sum_over_batch(
    a: Matrices, b: Matrices, result: Tensor, role: str, scale: tuple[Any, ...] | None = None,
    arrange: Callable[[Tensor], Tensor] = lambda x: x,
) -> None:  # fmt: skip
    """A matmul whose depth is the batch, into the pairs `result`, which `arrange` views as c."""
    tiles = blocks(result.numel() // 2, TILES[0]["ROWS"] * COLUMNS)
    count = max(1, min(_PROGRAMS // tiles, a.shape[4] // _SHORTEST_PART))
    parts = result[None] if count == 1 else result.new_empty(count, *result.shape)
    matmul(a, b, Matrices.of_pairs(parts).viewed(arrange), role, scale)
    if count > 1:
        torch.sum(parts, 0, out=result)


def multiply(
    spec: Matrices, weight: Matrices, gates: Tensor | None, y: Matrices, role: str
) -> None:
    """`y = Σ_k gates[..., k] · spec · weight[k]` for each bin."""
    scale = None if gates is None else (gates, 1, 0, gates.shape[-1])
    matmul(by_bin(spec), weight.viewed(lambda w: w[:, None]), by_bin(y), role, scale)


def weight_gradient(spec: Matrices, gates: Tensor | None, dy: Matrices, dweight: Tensor) -> None:
    scale = None if gates is None else (gates, 0, 1, gates.shape[-1])
    sum_over_batch(by_bin(spec).H, by_bin(dy), dweight, "weight", scale)


def gate_gradients(spec: Matrices, weight: Matrices, dy: Matrices) -> Tensor:
    """`[kernels, parts, series]`, whose sum over the parts is the gates' gradient."""
    x, count = by_bin(spec), len(weight.real)
    bins, series, frames = x.real.shape
    along = x.real.new_empty(count, bins * blocks(frames, COLUMNS), series)
    for_each = x.viewed(lambda x: x.expand(count, -1, -1, -1))
    matmul(by_bin(dy), weight.H, for_each, "gates", along=along)
    return along


def bin_matmul_forward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, y: Tensor
) -> None:
    x, w, result = map(Matrices.of_pairs, (spec, weight, y))
    multiply(x, w, None if gates is None else gates.contiguous(), result, "forward")


def bin_matmul_backward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, dy: Tensor,
    dspec: Tensor | None, dweight: Tensor | None, dgates: Tensor | None,
) -> None:  # fmt: skip
    x, w, grad = map(Matrices.of_pairs, (spec, weight, dy))
    gates = None if gates is None else gates.contiguous()
    if dspec is not None:
        multiply(grad, w.H, gates, Matrices.of_pairs(dspec), "spec")
    if dweight is not None:
        weight_gradient(x, gates, grad, dweight)
    if dgates is not None:
        torch.sum(gate_gradients(x, w, grad), 1, out=dgates.flatten(0, 1).T)
