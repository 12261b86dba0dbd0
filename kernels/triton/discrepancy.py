"""The maximum mean discrepancy, from sums of an RBF kernel over all pairs of two sample sets.

A tile of pairs exists only in registers. Distances are sums of squared differences and not dots,
which would cancel for close samples.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .tiles import Tile, dot, load, matrix, own_block, span, store, vector

TILE, WIDTH = tl.constexpr(32), tl.constexpr(16)
_PROGRAMS = 2048  # a program's loop over the other set is cut until so many share the work


@triton.jit(do_not_specialize=["count", "others"])
def mmd_kernel(
    a: tl.tensor, b: tl.tensor, b_columns: tl.tensor, sigma: tl.tensor, result: tl.tensor,
    count: tl.tensor, others: tl.tensor, width: tl.tensor, SAME: tl.constexpr, PULL: tl.constexpr,
) -> None:  # fmt: skip
    """`result[i] = Σ_j k(a_i, b_j)`, or with PULL `Σ_j k(a_i, b_j) · (b_j − a_i)`.

    `b_columns` is b transposed. Grid axis 1 covers the columns of the result. The programs along
    axis 2 share the j, and each has its own part of the result.
    """
    i, d, part = own_block(0, TILE), own_block(1, WIDTH), tl.program_id(2).to(tl.int64)
    exponent = -0.5 / (tl.load(sigma) * tl.load(sigma))
    mass, pull = tl.zeros([TILE], tl.float32), tl.zeros([TILE, WIDTH], tl.float32)
    for first in range(part * TILE, others, tl.num_programs(2) * TILE):
        j, squares = span(first, TILE), tl.zeros([TILE, TILE], tl.float32)
        for k in range(width):
            own = load(a, Tile(i * width + k, i < count))
            difference = own[:, None] - load(b_columns, vector(j, others, k))[None, :]
            squares += difference * difference
        values = tl.where((j < others)[None, :], tl.exp(squares * exponent), 0.0)
        if SAME:
            values = tl.where(i[:, None] == j[None, :], 0.0, values)
        mass += tl.sum(values, 1)
        if PULL:
            pull = dot(values, load(b, matrix(j, d, others, width)), pull, "ieee")
    if PULL:
        pull -= mass[:, None] * load(a, matrix(i, d, count, width))
        store(result, matrix(i, d, count, width, part), pull)
    else:
        store(result, vector(i, count, part), mass)


def _pair_mean(a: Tensor, b: Tensor, sigma: Tensor, pull: bool) -> Tensor:
    """Each sample's part of the mean over pairs: of the kernel, or of its pull."""
    tiles = blocks(len(a), TILE), blocks(a.shape[1], WIDTH) if pull else 1
    parts = min(blocks(_PROGRAMS, tiles[0] * tiles[1]), blocks(len(b), TILE))
    result = a.new_empty(parts, *a.shape[: 1 + pull])
    launch(
        mmd_kernel, (*tiles, parts), a=a, b=b, b_columns=b.T, sigma=sigma, result=result,
        count=len(a), others=len(b), width=a.shape[1], SAME=a is b, PULL=pull,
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
