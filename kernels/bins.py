"""A batched complex matrix product on any strides, from which all per-bin products are made."""

import triton
import triton.language as tl
from tsfast.kernels.tiles import kernel, span


@triton.jit
def element_offsets(
    x: tl.tuple, outer: tl.tensor, inner: tl.tensor, i: tl.tensor, j: tl.tensor
) -> tl.tensor:
    return x[0] + outer * x[2] + inner * x[3] + i[:, None] * x[4] + j[None, :] * x[5]


@triton.jit
def no_planes(ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    zeros = tl.zeros([ROWS, COLUMNS], tl.float32)
    return zeros, zeros, zeros


@triton.jit
def add_planes(
    a_re: tl.tensor, a_im: tl.tensor, b_re: tl.tensor, b_im: tl.tensor,
    first: tl.tensor, second: tl.tensor, third: tl.tensor, PRECISION: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """A complex product by three dots: first - second, and third - first - second."""
    first = tl.dot(a_re, b_re, first, input_precision=PRECISION)
    second = tl.dot(a_im, b_im, second, input_precision=PRECISION)
    return first, second, tl.dot(a_re + a_im, b_re + b_im, third, input_precision=PRECISION)


@kernel
def complex_matmul(
    a: tl.tuple, b: tl.tuple, scale: tl.tuple, c: tl.tuple, along: tl.tensor, size: tl.tuple,
    rows: tl.tensor, count: tl.tensor,
    CONJUGATE_A: tl.constexpr, CONJUGATE_B: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c[u, v] = Σ_k (scale ∘ a)[k, u, v] · b[k, u, v].

    Every tensor is `[k, u, v, row, column]`, with strides in floats; scale is real. `size` is
    (terms, v's length, columns), and `count` the depth. With `along`, c is read and not written:
    each program leaves there the real inner product of each of its rows with c's.
    """
    terms, inners, columns = size
    depth = count
    tile = tl.program_id(0).to(tl.int64)
    across, down = tl.cdiv(columns, COLUMNS), tl.cdiv(rows, ROWS)
    j, i = span(tile % across * COLUMNS, COLUMNS), span(tile // across % down * ROWS, ROWS)
    outer, inner = tile // across // down // inners, tile // across // down % inners
    p, q, r = no_planes(ROWS, COLUMNS)
    for term in range(terms):
        k = tl.cast(term, tl.int64)
        for first in range(0, depth, DEPTH):
            d = span(first, DEPTH)
            inside = (i < rows)[:, None] & (d < depth)[None, :]
            at = element_offsets(a, outer, inner, i, d) + k * a[1]
            a_re, a_im = tl.load(at, inside, 0.0), tl.load(at + 1, inside, 0.0)
            if scale is not None:
                factor = tl.load(
                    element_offsets(scale, outer, inner, i, d) + k * scale[1], inside, 0.0
                )
                a_re, a_im = a_re * factor, a_im * factor
            inside = (d < depth)[:, None] & (j < columns)[None, :]
            at = element_offsets(b, outer, inner, d, j) + k * b[1]
            b_re, b_im = tl.load(at, inside, 0.0), tl.load(at + 1, inside, 0.0)
            if CONJUGATE_A:
                a_im = -a_im
            if CONJUGATE_B:
                b_im = -b_im
            p, q, r = add_planes(a_re, a_im, b_re, b_im, p, q, r, PRECISION)
    at, re, im = element_offsets(c, outer, inner, i, j), p - q, r - p - q
    present = (i < rows)[:, None] & (j < columns)[None, :]
    if along is None:
        tl.store(at, re, present)
        tl.store(at + 1, im, present)
    else:
        products = re * tl.load(at, present, 0.0) + im * tl.load(at + 1, present, 0.0)
        own = (outer * inners + inner) * across + tile % across
        tl.store(along + own * rows + i, tl.sum(tl.where(present, products, 0.0), 1), i < rows)
