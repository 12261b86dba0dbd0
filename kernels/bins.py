"""A batched complex matrix product on any strides, from which all per-bin products are made."""

import triton
import triton.language as tl
from tsfast.kernels.tiles import kernel, span


@triton.jit
def element_offsets(
    x: tl.tuple, outer: tl.tensor, inner: tl.tensor, i: tl.tensor, j: tl.tensor
) -> tl.tensor:
    return x[0] + outer * x[2] + inner * x[3] + i[:, None] * x[4] + j[None, :] * x[5]


@kernel
def complex_matmul(
    a: tl.tuple, b: tl.tuple, scale: tl.tuple, c: tl.tuple, size: tl.tuple,
    rows: tl.tensor, count: tl.tensor,
    CONJUGATE_A: tl.constexpr, CONJUGATE_B: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c[u, v] = Σ_k (scale ∘ a)[k, u, v] · b[k, u, v].

    Every tensor is `[k, u, v, row, column]`, with strides in floats; scale is real. `size` is
    (terms, v's length, columns), and `count` the depth.
    """
    terms, inners, columns = size
    depth = count
    tile = tl.program_id(0).to(tl.int64)
    across, down = tl.cdiv(columns, COLUMNS), tl.cdiv(rows, ROWS)
    j, i = span(tile % across * COLUMNS, COLUMNS), span(tile // across % down * ROWS, ROWS)
    outer, inner = tile // across // down // inners, tile // across // down % inners
    re, im = tl.zeros([ROWS, COLUMNS], tl.float32), tl.zeros([ROWS, COLUMNS], tl.float32)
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
            re = tl.dot(a_re, b_re, re, input_precision=PRECISION)
            im = tl.dot(a_re, b_im, im, input_precision=PRECISION)
            im = tl.dot(a_im, b_re, im, input_precision=PRECISION)
            re = tl.dot(-a_im, b_im, re, input_precision=PRECISION)
    at, inside = (
        element_offsets(c, outer, inner, i, j),
        (i < rows)[:, None] & (j < columns)[None, :],
    )
    tl.store(at, re, inside)
    tl.store(at + 1, im, inside)
