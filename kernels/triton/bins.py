"""The per-bin matmuls and their gradients, all made from one batched complex matmul of three dots.

A complex tensor is a view `[term, outer, inner, row, column, 2]`, or its last axes. It is held in
one of two ways, with contiguous columns:

- As pairs of (re, im), which is how torch holds complex values. Strides count pairs.
- PLANAR: a row of real parts, and `plane` further on a row of imaginary ones, each padded with
  zeros to a multiple of four. Strides count fours, so the compiler sees that loads are aligned.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, dot_precision, launch
from .sums import floats, in_parts, sum_into
from .tiles import Tile, dot, load, matrix, own_tile, pairs, span, store, vector
from .tuning import Config, with_best_tile

TILES = (
    {"ROWS": 32, "COLUMNS": 16, "DEPTH": 16, "num_warps": 2},
    {"ROWS": 64, "COLUMNS": 16, "DEPTH": 16, "num_warps": 4},
    {"ROWS": 16, "COLUMNS": 32, "DEPTH": 16, "num_warps": 4},
)
# A sum over the batch is cut into parts until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 512, 256


class Operand(NamedTuple):
    """TRANSPOSED and CONJUGATE apply after the load, so that reads always run along rows."""

    data: tl.tensor
    term_stride: tl.tensor
    outer_stride: tl.tensor
    inner_stride: tl.tensor
    row_stride: tl.tensor
    plane: tl.tensor  # None for pairs
    TRANSPOSED: tl.constexpr
    CONJUGATE: tl.constexpr


class Place(NamedTuple):
    term: tl.tensor
    outer: tl.tensor
    inner: tl.tensor


@triton.jit
def tile_of(
    x: Operand, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> Tile:
    """`[i, j]` of the matrix at `place`: its real plane, or its pairs."""
    row = place.term * x.term_stride + place.outer * x.outer_stride + place.inner * x.inner_stride
    row += i * x.row_stride
    if x.plane is None:
        tile = pairs(Tile(row[:, None] + j[None, :], matrix(i, j, rows, columns).inside))
    else:
        tile = Tile(4 * row[:, None] + j[None, :], matrix(i, j, rows, 4 * x.plane).inside)
    return tile


@triton.jit
def load_complex(
    x: Operand, scale: tl.tensor, scales: tl.tensor, place: Place, i: tl.tensor, j: tl.tensor,
    rows: tl.tensor, columns: tl.tensor,
) -> tl.tuple:  # fmt: skip
    """Real and imaginary parts. `scale` has `scales` factors for each row of x as it is held."""
    if x.TRANSPOSED:
        i, j, rows, columns = j, i, columns, rows
    tile = tile_of(x, place, i, j, rows, columns)
    if x.plane is None:
        re, im = tl.split(load(x.data, tile))
    else:
        re, im = load(x.data, tile), load(x.data + 4 * x.plane, tile)
    if scale is not None:  # they go with the terms or with the outer axis, and the other is zero
        factor = load(scale, Tile(i * scales + place.term + place.outer, i < rows))[:, None]
        re, im = re * factor, im * factor
    if x.CONJUGATE:
        im = -im
    if x.TRANSPOSED:
        re, im = tl.trans(re), tl.trans(im)
    return re, im


@triton.jit
def multiply_tile(
    a: Operand, b: Operand, scale: tl.tensor, scales: tl.tensor, place: Place, i: tl.tensor,
    j: tl.tensor, terms: tl.tensor, rows: tl.tensor, columns: tl.tensor, start: tl.tensor,
    end: tl.tensor, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """`Σ_term (scale ∘ a) · b` at `[i, j]`, over the depths from start to end."""
    reals = tl.zeros([i.shape[0], j.shape[0]], tl.float32)
    imaginaries, sums = reals, reals
    for term in range(terms):
        own = Place(tl.cast(term, tl.int64), place.outer, place.inner)
        for first in range(start, end, DEPTH):
            d = span(tl.multiple_of(first, DEPTH), DEPTH)
            a_re, a_im = load_complex(a, scale, scales, own, i, d, rows, end)
            b_re, b_im = load_complex(b, None, None, own, d, j, end, columns)
            reals = dot(a_re, b_re, reals, PRECISION)
            imaginaries = dot(a_im, b_im, imaginaries, PRECISION)
            sums = dot(a_re + a_im, b_re + b_im, sums, PRECISION)
    return reals - imaginaries, sums - reals - imaginaries


@triton.jit(do_not_specialize=["rows", "depth", "part_steps"])
def bin_matmul_kernel(
    a: Operand, b: Operand, scale: tl.tensor, scales: tl.tensor, c: Operand, along: tl.tensor,
    terms: tl.tensor, inners: tl.tensor, rows: tl.tensor, columns: tl.tensor, depth: tl.tensor,
    part_steps: tl.tensor, ADD: tl.constexpr, PRECISION: tl.constexpr, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c[outer, inner] = Σ_term (scale ∘ a) · b, or with ADD that much more than it held.

    Grid axis 1 cuts the depth into parts, whose results are c's terms. With `along`, c is read and
    not written: each program leaves there the real inner product of each of its rows with c's.
    """
    number, i, j = own_tile(rows, columns, ROWS, COLUMNS)
    outer, inner = (number // inners).to(tl.int64), (number % inners).to(tl.int64)
    place = Place(tl.program_id(1).to(tl.int64), outer, inner)
    start = tl.program_id(1) * part_steps * DEPTH
    end = tl.minimum(depth, start + part_steps * DEPTH)
    re, im = multiply_tile(
        a, b, scale, scales, place, i, j, terms, rows, columns, start, end, PRECISION, DEPTH
    )
    old_re, old_im = load_complex(c, None, None, place, i, j, rows, columns)
    tile = tile_of(c, place, i, j, rows, columns)
    if ADD:
        re, im = old_re + re, old_im + im
    if along is not None:
        across = tl.cdiv(columns, COLUMNS)
        own = vector(i, rows, number * across + tl.program_id(0) % across)
        store(along, own, tl.sum(re * old_re + im * old_im, 1))
    elif c.plane is None:
        store(c.data, tile, tl.join(re, im))
    else:
        store(c.data, tile, re)
        store(c.data + 4 * c.plane, tile, im)


def _six_axes(x: Tensor) -> Tensor:
    return x[(None,) * (6 - x.dim())]


def _depth(a: Tensor, forms: str) -> int:
    return a.shape[-3 if forms[0] in "TH" else -2]


def operand(x: Tensor, form: str = "N", broadcasts: bool = True) -> Operand:
    """An axis of size one broadcasts, except in a result."""
    x, plane = _six_axes(x), x.stride(-1) // 4 or None
    *stack, row = (stride // (4 if plane else 2) for stride in x.stride()[:4])
    term, outer, inner = (0 if broadcasts and x.shape[n] == 1 else stack[n] for n in range(3))
    transposed, conjugate = tl.constexpr(form in "TH"), tl.constexpr(form in "CH")
    return Operand(x, term, outer, inner, row, plane, transposed, conjugate)


def by_bin(spec: Tensor) -> Tensor:
    """From `[B, C, bins, frames]` to `[bins, series, frames]`."""
    return spec.flatten(0, 1).transpose(0, 1)


def matmul(
    a: Tensor, b: Tensor, c: Tensor, forms: str = "NN", scale: Tensor | None = None,
    along: Tensor | None = None, add: bool = False,
) -> None:  # fmt: skip
    """`c = ((scale * a) @ b).sum(0)`; or where c has several terms, a part of the depth for each.

    The dots are in a's dtype. `forms` has a letter for a and one for b: N to take it as it is, T
    transposed, C conjugate, and H both.
    """
    parts, outers, inners, rows, columns, _ = _six_axes(c).shape
    terms, depth = max(len(_six_axes(a)), len(_six_axes(b))), _depth(a, forms)
    scales = None if scale is None else scale.shape[-1]

    def run(tile: Config) -> None:
        tiles = outers * inners * blocks(rows, tile["ROWS"]) * blocks(columns, tile["COLUMNS"])
        launch(
            bin_matmul_kernel, (tiles, parts), a=operand(a, forms[0]), b=operand(b, forms[1]),
            scale=scale, scales=scales, c=operand(c, broadcasts=False), along=along,
            terms=terms, inners=inners, rows=rows, columns=columns, depth=depth, ADD=add,
            part_steps=blocks(depth, parts * tile["DEPTH"]), PRECISION=dot_precision(a.dtype),
            num_stages=1, **tile,
        )  # fmt: skip

    if add or along is not None:  # one cannot be run twice, and the other is sized for this tile
        return run(TILES[0])
    key = forms, outers, terms, inners, columns, a.stride(-1), a.dtype
    return with_best_tile(key, a.device, TILES, run)


def sum_over_batch(
    a: Tensor, b: Tensor, c: Tensor, forms: str, scale: Tensor | None = None
) -> None:
    """A `matmul` whose depth is the batch, into the pairs `[outer, inner, row, column, 2]`."""
    tiles = max(1, blocks(c.numel() // 2, TILES[0]["ROWS"] * TILES[0]["COLUMNS"]))
    count = max(1, min(_PROGRAMS // tiles, _depth(a, forms) // _SHORTEST_PART))
    with in_parts(count, c) as (parts,):
        matmul(a, b, parts, forms, scale)


def multiply(x: Tensor, weight: Tensor, gates: Tensor | None, y: Tensor, form: str = "N") -> None:
    """`y = Σ_k gates[..., k] · x · weight[k]` for each bin."""
    matmul(by_bin(x), weight[:, None], by_bin(y), "N" + form, gates)


def through_multiply(
    spec: Tensor, weight: Tensor, gates: Tensor | None, dy: Tensor, dspec: Tensor | None,
    dweight: Tensor | None,
) -> None:  # fmt: skip
    if dspec is not None:
        multiply(dy, weight, gates, dspec, "H")
    if dweight is not None:
        sum_over_batch(by_bin(spec), by_bin(dy), dweight, "HN", gates)


def gate_gradients(spec: Tensor, weight: Tensor, dy: Tensor) -> Tensor:
    """`[kernels, parts, series]`, whose sum over the parts is the gates' gradient."""
    for_each = by_bin(spec).expand(len(weight), -1, -1, -1, -1)
    count, bins, series, frames, _ = for_each.shape
    along = floats(spec, count, bins * blocks(frames, TILES[0]["COLUMNS"]), series)
    matmul(by_bin(dy), weight, for_each, "NH", along=along)
    return along


def bin_matmul_forward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, bfloat16: bool, y: Tensor
) -> None:
    multiply(spec.contiguous(), weight.contiguous(), gates, y)


def bin_matmul_backward(
    spec: Tensor, weight: Tensor, gates: Tensor | None, real_edges: bool, bfloat16: bool,
    dy: Tensor, dspec: Tensor | None, dweight: Tensor | None, dgates: Tensor | None,
) -> None:  # fmt: skip
    spec, weight, dy = spec.contiguous(), weight.contiguous(), dy.contiguous()
    through_multiply(spec, weight, gates, dy, dspec, dweight)
    if dgates is not None:
        sum_into(dgates.flatten(0, 1).T, gate_gradients(spec, weight, dy), 1)
