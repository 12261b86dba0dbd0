"""The per-bin matmuls and their gradients, all made from one batched complex matmul of three dots.

An operand's columns are contiguous. Its flags say how it is held and read:

- As pairs of (re, im), which is how torch holds complex values. Strides count pairs.
- PLANAR: a row of real parts, and `plane` further on a row of imaginary ones, each padded with
  zeros to a multiple of four. Strides count fours, so the compiler sees that loads are aligned.
- TRANSPOSED and CONJUGATE apply after the load, so that reads always run along rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, dot_precision, launch
from .sums import floats, in_parts, sum_into
from .tiles import dot, load, span
from .tuning import Tile, with_best_tile

PLANAR, TRANSPOSED, CONJUGATE = tl.constexpr(1), tl.constexpr(2), tl.constexpr(4)
TILES = (
    {"ROWS": 32, "COLUMNS": 16, "DEPTH": 16, "num_warps": 2},
    {"ROWS": 64, "COLUMNS": 16, "DEPTH": 16, "num_warps": 4},
    {"ROWS": 16, "COLUMNS": 32, "DEPTH": 16, "num_warps": 4},
)
# A sum over the batch is cut into parts until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 512, 256


class Operand(NamedTuple):
    """`[term, outer, inner, row, column]`. A matmul sums over the terms."""

    data: tl.tensor
    term_stride: tl.tensor
    outer_stride: tl.tensor
    inner_stride: tl.tensor
    row_stride: tl.tensor
    plane: tl.tensor


class Scale(NamedTuple):
    """A real factor for each row of an operand as it is held."""

    data: tl.tensor
    term_stride: tl.tensor
    outer_stride: tl.tensor
    row_stride: tl.tensor


class Place(NamedTuple):
    term: tl.tensor
    outer: tl.tensor
    inner: tl.tensor


@triton.jit
def addresses(
    x: Operand, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    FLAGS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Pointers to `[i, j]` of the matrix at `place`, and which exist. Pairs have a third axis."""
    row = place.term * x.term_stride + place.outer * x.outer_stride + place.inner * x.inner_stride
    row += i * x.row_stride
    if PLANAR & FLAGS:
        at = x.data + 4 * row[:, None] + j[None, :]
        inside = (i < rows)[:, None] & (j < 4 * x.plane)[None, :]
    else:
        at = x.data + (2 * (row[:, None] + j[None, :]))[:, :, None] + tl.arange(0, 2)[None, None, :]
        inside = ((i < rows)[:, None] & (j < columns)[None, :])[:, :, None]
    return at, inside


@triton.jit
def load_tile(
    x: Operand, scale: Scale, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor,
    columns: tl.tensor, FLAGS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Real and imaginary parts."""
    if TRANSPOSED & FLAGS:
        held, across, count, width = j, i, columns, rows
    else:
        held, across, count, width = i, j, rows, columns
    at, inside = addresses(x, place, held, across, count, width, FLAGS)
    if PLANAR & FLAGS:
        re, im = load(at, inside), load(at + 4 * x.plane, inside)
    else:
        re, im = tl.split(load(at, inside))
    if scale is not None:
        own = scale.data + place.term * scale.term_stride + place.outer * scale.outer_stride
        factor = load(own + held * scale.row_stride, held < count)[:, None]
        re, im = re * factor, im * factor
    if CONJUGATE & FLAGS:
        im = -im
    if TRANSPOSED & FLAGS:
        re, im = tl.trans(re), tl.trans(im)
    return re, im


@triton.jit
def multiply_tile(
    a: Operand, b: Operand, scale: Scale, place: Place, i: tl.tensor, j: tl.tensor,
    terms: tl.tensor, rows: tl.tensor, columns: tl.tensor, start: tl.tensor, end: tl.tensor,
    A: tl.constexpr, B: tl.constexpr, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """`Σ_term (scale ∘ a) · b` at `[i, j]`, over the depths from start to end."""
    reals = tl.zeros([i.shape[0], j.shape[0]], tl.float32)
    imaginaries, sums = reals, reals
    for term in range(terms):
        own = Place(tl.cast(term, tl.int64), place.outer, place.inner)
        for first in range(start, end, DEPTH):
            d = span(tl.multiple_of(first, DEPTH), DEPTH)
            a_re, a_im = load_tile(a, scale, own, i, d, rows, end, A)
            b_re, b_im = load_tile(b, None, own, d, j, end, columns, B)
            reals = dot(a_re, b_re, reals, PRECISION)
            imaginaries = dot(a_im, b_im, imaginaries, PRECISION)
            sums = dot(a_re + a_im, b_re + b_im, sums, PRECISION)
    return reals - imaginaries, sums - reals - imaginaries


@triton.jit
def store_tile(
    x: Operand, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    re: tl.tensor, im: tl.tensor, FLAGS: tl.constexpr,
) -> None:  # fmt: skip
    at, inside = addresses(x, place, i, j, rows, columns, FLAGS)
    if PLANAR & FLAGS:
        tl.store(at, re, inside)
        tl.store(at + 4 * x.plane, im, inside)
    else:
        tl.store(at, tl.join(re, im), inside)


@triton.jit(do_not_specialize=["rows", "depth", "part_steps"])
def bin_matmul_kernel(
    a: Operand, b: Operand, scale: Scale, c: Operand, along: tl.tensor, terms: tl.tensor,
    inners: tl.tensor, rows: tl.tensor, columns: tl.tensor, depth: tl.tensor, part_steps: tl.tensor,
    A: tl.constexpr, B: tl.constexpr, C: tl.constexpr, ADD: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c[outer, inner] = Σ_term (scale ∘ a) · b, or with ADD that much more than it held.

    Grid axis 1 cuts the depth into parts, whose results are c's terms. With `along`, c is read and
    not written: each program leaves there the real inner product of each of its rows with c's.
    """
    tile, part = tl.program_id(0), tl.program_id(1)
    across, down = tl.cdiv(columns, COLUMNS), tl.cdiv(rows, ROWS)
    i = span((tile // across % down).to(tl.int64) * ROWS, ROWS)
    j = span(tile % across * COLUMNS, COLUMNS)
    matrix, start = tile // across // down, part * part_steps * DEPTH
    outer, inner = (matrix // inners).to(tl.int64), (matrix % inners).to(tl.int64)
    place, end = Place(part.to(tl.int64), outer, inner), start + part_steps * DEPTH
    re, im = multiply_tile(
        a, b, scale, place, i, j, terms, rows, columns, start, tl.minimum(depth, end), A, B,
        PRECISION, DEPTH,
    )  # fmt: skip
    if ADD or along is not None:
        old_re, old_im = load_tile(c, None, place, i, j, rows, columns, C)
    if along is not None:
        own = matrix.to(tl.int64) * across + tile % across
        tl.store(along + own * rows + i, tl.sum(re * old_re + im * old_im, 1), i < rows)
    elif ADD:
        store_tile(c, place, i, j, rows, columns, old_re + re, old_im + im, C)
    else:
        store_tile(c, place, i, j, rows, columns, re, im, C)


@dataclasses.dataclass(frozen=True)
class Matrices:
    """Complex matrices, by a view of their real parts.

    The view is `[term, outer, inner, row, column]`, or its last axes. `plane` is the distance in
    elements to the imaginary parts.
    """

    real: Tensor
    plane: int
    transposed: bool = False
    conjugate: bool = False

    @classmethod
    def of_pairs(cls, pairs: Tensor) -> "Matrices":
        """The last two axes of pairs must be contiguous."""
        return cls(pairs[..., 0], 1)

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

    def operand(self, broadcasts: bool = True) -> Operand:
        """An axis of size one broadcasts, except in a result."""
        real, unit = self.real[(None,) * (5 - self.real.dim())], 4 if self.plane > 1 else 2
        term, outer, inner = (
            0 if broadcasts and real.shape[axis] == 1 else real.stride(axis) // unit
            for axis in range(3)
        )
        return Operand(real, term, outer, inner, real.stride(3) // unit, self.plane // 4)


def by_bin(spec: Matrices) -> Matrices:
    """From `[B, C, bins, frames]` to `[bins, series, frames]`."""
    return spec.viewed(lambda x: x.flatten(0, 1).transpose(0, 1))


def matmul(
    a: Matrices, b: Matrices, c: Matrices, role: str, scale: Scale | None = None,
    along: Tensor | None = None, add: bool = False,
) -> None:  # fmt: skip
    """`c = ((scale * a) @ b).sum(0)`; or where c has several terms, a part of the depth for each.

    The dots are in a's dtype. Calls of one `role` and equal weights share their block size.
    """
    (parts, outers, inners, rows, columns), depth = c.shape, a.shape[4]
    terms = max(a.shape[0], b.shape[0])

    def run(tile: Tile) -> None:
        tiles = outers * inners * blocks(rows, tile["ROWS"]) * blocks(columns, tile["COLUMNS"])
        launch(
            bin_matmul_kernel, (tiles, parts), a=a.operand(), b=b.operand(), scale=scale,
            c=c.operand(broadcasts=False), along=along, terms=terms, inners=inners, rows=rows,
            columns=columns, depth=depth, part_steps=blocks(depth, parts * tile["DEPTH"]),
            A=a.flags, B=b.flags, C=c.flags, ADD=add, PRECISION=dot_precision(a.real.dtype),
            num_stages=1, **tile,
        )  # fmt: skip

    if add or along is not None:  # one cannot be run twice, and the other is sized for this tile
        return run(TILES[0])
    key = role, outers, terms, inners, columns, a.flags, a.real.dtype
    return with_best_tile(key, a.real.device, TILES, run)


def sum_over_batch(
    a: Matrices, b: Matrices, result: Tensor, role: str, scale: Scale | None = None,
    arrange: Callable[[Tensor], Tensor] = lambda x: x,
) -> None:  # fmt: skip
    """A matmul whose depth is the batch, into the pairs `result`, which `arrange` views as c."""
    tiles = max(1, blocks(result.numel() // 2, TILES[0]["ROWS"] * TILES[0]["COLUMNS"]))
    count = max(1, min(_PROGRAMS // tiles, a.shape[4] // _SHORTEST_PART))
    with in_parts(count, result) as (parts,):
        matmul(a, b, Matrices.of_pairs(parts).viewed(arrange), role, scale)


def multiply(
    spec: Matrices, weight: Matrices, gates: Tensor | None, y: Matrices, role: str
) -> None:
    """`y = Σ_k gates[..., k] · spec · weight[k]` for each bin."""
    scale = None if gates is None else Scale(gates.contiguous(), 1, 0, gates.shape[-1])
    matmul(by_bin(spec), weight.viewed(lambda w: w[:, None]), by_bin(y), role, scale)


def through_multiply(
    spec: Matrices, weight: Matrices, gates: Tensor | None, dy: Matrices, dspec: Matrices | None,
    dweight: Tensor | None,
) -> None:  # fmt: skip
    if dspec is not None:
        multiply(dy, weight.H, gates, dspec, "spec")
    if dweight is not None:
        scale = None if gates is None else Scale(gates.contiguous(), 0, 1, gates.shape[-1])
        sum_over_batch(by_bin(spec).H, by_bin(dy), dweight, "weight", scale)


def gate_gradients(spec: Matrices, weight: Matrices, dy: Matrices) -> Tensor:
    """`[kernels, parts, series]`, whose sum over the parts is the gates' gradient."""
    x, count = by_bin(spec), len(weight.real)
    bins, series, frames = x.real.shape
    along = floats(x.real, count, bins * blocks(frames, TILES[0]["COLUMNS"]), series)
    for_each = x.viewed(lambda x: x.expand(count, -1, -1, -1))
    matmul(by_bin(dy), weight.H, for_each, "gates", along=along)
    return along


def bin_matmul_forward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, bfloat16: bool, y: Tensor
) -> None:
    x, w, result = (Matrices.of_pairs(t.contiguous()) for t in (spec, weight, y))
    multiply(x, w, gates, result, "forward")


def bin_matmul_backward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, bfloat16: bool,
    dy: Tensor, dspec: Tensor | None, dweight: Tensor | None, dgates: Tensor | None,
) -> None:  # fmt: skip
    x, w, grad = (Matrices.of_pairs(t.contiguous()) for t in (spec, weight, dy))
    dx = None if dspec is None else Matrices.of_pairs(dspec)
    through_multiply(x, w, gates, grad, dx, dweight)
    if dgates is not None:
        sum_into(dgates.flatten(0, 1).T, gate_gradients(x, w, grad), 1)
