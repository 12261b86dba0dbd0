"""Sums of an RBF kernel over all pairs of two sample sets, one tile of pairs at a time."""

import triton.language as tl
from tsfast.kernels.tiles import block_of, kernel, load_matrix, span, store_matrix


@kernel
def pair_sums(
    a: tl.tensor,
    b: tl.tensor,
    b_columns: tl.tensor,
    sigma: tl.tensor,
    masses: tl.tensor,
    pulled: tl.tensor,
    count: tl.tensor,
    others: tl.tensor,
    width: tl.tensor,
    SAME: tl.constexpr,
    TILE: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """`masses[i] = Σ_j k(a_i, b_j)`, and `pulled[i] = Σ_j k(a_i, b_j) · (b_j − a_i)`.

    `b_columns` is b transposed. Grid axis 1 covers the columns of `pulled`. The programs along axis
    2 share the j, and each has its own part of the result.
    """
    i, d = block_of(0, TILE), block_of(1, WIDTH)
    exponent = -0.5 / (tl.load(sigma) * tl.load(sigma))
    mass, pull = tl.zeros([TILE], tl.float32), tl.zeros([TILE, WIDTH], tl.float32)
    part = tl.program_id(2).to(tl.int64)
    for first in range(part * TILE, others, tl.num_programs(2) * TILE):
        j = span(first, TILE)
        squares = tl.zeros([TILE, TILE], tl.float32)
        for k in range(width):
            own = tl.load(a + i * width + k, i < count, 0.0)
            other = tl.load(b_columns + tl.cast(k, tl.int64) * others + j, j < others, 0.0)
            difference = own[:, None] - other[None, :]
            squares += difference * difference
        values = tl.where((j < others)[None, :], tl.exp(squares * exponent), 0.0)
        if SAME:
            values = tl.where(i[:, None] == j[None, :], 0.0, values)
        mass += tl.sum(values, 1)
        if pulled is not None:
            pull = tl.dot(values, load_matrix(b, j, d, others, width), pull, input_precision="ieee")
    if pulled is not None:
        pull -= mass[:, None] * load_matrix(a, i, d, count, width)
        store_matrix(pulled + part * count * width, i, d, count, width, pull)
    else:
        tl.store(masses + part * count + i, mass, i < count)
