"""The maximum mean discrepancy, from sums of an RBF kernel over all pairs of two sample sets.

A tile of pairs exists only in registers. Distances are sums of squared differences and not dots,
which would cancel for close samples.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .tiles import block_of, dot, load_matrix, span, store_matrix

TILE, WIDTH = 32, 16
_PROGRAMS = 2048  # a program's loop over the other set is cut until so many share the work


@triton.jit(do_not_specialize=["count", "others"])
def mmd_kernel(
    a: tl.tensor, b: tl.tensor, b_columns: tl.tensor, sigma: tl.tensor, masses: tl.tensor,
    pulled: tl.tensor, count: tl.tensor, others: tl.tensor, width: tl.tensor, SAME: tl.constexpr,
    TILE: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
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
            pull = dot(values, load_matrix(b, j, d, others, width), pull, "ieee")
    if pulled is not None:
        pull -= mass[:, None] * load_matrix(a, i, d, count, width)
        store_matrix(pulled + part * count * width, i, d, count, width, pull)
    else:
        tl.store(masses + part * count + i, mass, i < count)


def _pair_mean(a: Tensor, b: Tensor, sigma: Tensor, pull: bool) -> Tensor:
    """Each sample's part of the mean over pairs: of the kernel, or of its pull."""
    tiles = blocks(len(a), TILE), blocks(a.shape[1], WIDTH) if pull else 1
    parts = min(blocks(_PROGRAMS, tiles[0] * tiles[1]), blocks(len(b), TILE))
    result = a.new_empty(parts, *a.shape[: 1 + pull])
    launch(
        mmd_kernel, (*tiles, parts), a=a, b=b, b_columns=b.T, sigma=sigma,
        masses=None if pull else result, pulled=result if pull else None, count=len(a),
        others=len(b), width=a.shape[1], SAME=a is b, TILE=TILE, WIDTH=WIDTH,
    )  # fmt: skip
    return result.sum(0) / (len(a) * (len(b) - (a is b)))


def _centred(x: Tensor, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    origin = x[0].float()
    return x - origin, y - origin, sigma.float()


def mmd_forward(x: Tensor, y: Tensor, sigma: Tensor, result: Tensor) -> None:
    x, y, sigma = _centred(x, y, sigma)
    xx, yy, xy = (
        _pair_mean(a, b, sigma, False).double().sum() for a, b in ((x, x), (y, y), (x, y))
    )
    result.copy_(xx + yy - 2 * xy)


def mmd_backward(
    x: Tensor, y: Tensor, sigma: Tensor, dresult: Tensor, dx: Tensor | None, dy: Tensor | None
) -> None:
    x, y, sigma = _centred(x, y, sigma)
    for own, other, gradient in ((x, y, dx), (y, x, dy)):
        if gradient is not None:
            pull = _pair_mean(own, own, sigma, True) - _pair_mean(own, other, sigma, True)
            torch.mul(pull, 2 * dresult / sigma**2, out=gradient)
