"""Attention of any length and head size, with a running softmax. Nothing N × S is stored.

A program owns BLOCK rows of one head and up to WIDTH of its columns, and walks over the other side
in steps of STEP. So every output has one writer, and registers do not grow with the head. Tensors
are read with any strides, and `softmax` holds each query's largest score and 1 / total.

With a `fill`, a bias of +∞ replaces its score by that value, and a query that sees no key gets NaN.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, dot_precision, launch, power_of_two
from .sums import floats
from .tiles import Tile, dot, load, matrix, own_block, span, store, vector
from .tuning import Config, with_best_tile

WIDEST, STEP = 64, tl.constexpr(16)
TILES = {"BLOCK": 64, "num_warps": 4}, {"BLOCK": 32, "num_warps": 2}


class Heads(NamedTuple):
    data: tl.tensor
    batch_stride: tl.tensor
    head_stride: tl.tensor
    row_stride: tl.tensor
    column_stride: tl.tensor


class Sizes(NamedTuple):
    heads: tl.tensor
    queries: tl.tensor
    keys: tl.tensor
    depth: tl.tensor  # of q and k
    width: tl.tensor  # of v and y


class Head(NamedTuple):
    number: tl.tensor  # item · heads + within
    item: tl.tensor
    within: tl.tensor


@triton.jit
def own_rows(count: tl.tensor, heads: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The head and the first row that grid axis 0 stands for."""
    program, each = tl.program_id(0).to(tl.int64), tl.cdiv(count, BLOCK)
    number = program // each
    return Head(number, number // heads, number % heads), program % each * BLOCK


@triton.jit
def tile_of(
    x: Heads, head: Head, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> Tile:
    row = head.item * x.batch_stride + head.within * x.head_stride + i[:, None] * x.row_stride
    return Tile(row + j[None, :] * x.column_stride, matrix(i, j, rows, columns).inside)


@triton.jit
def inner_products(
    a: Heads, b: Heads, head: Head, i: tl.tensor, s: tl.tensor, size: Sizes, depth: tl.tensor,
    PRECISION: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`a[i] · b[s]` for queries i and keys s."""
    total = tl.zeros([i.shape[0], s.shape[0]], tl.float32)
    for first in range(0, depth, STEP):
        left = load(a.data, tile_of(a, head, i, span(first, STEP), size.queries, depth))
        right = load(b.data, tile_of(b, head, s, span(first, STEP), size.keys, depth))
        total = dot(left, tl.trans(right), total, PRECISION)
    return total


@triton.jit
def scores_of(
    q: Heads, k: Heads, bias: Heads, head: Head, i: tl.tensor, s: tl.tensor, size: Sizes,
    scale: tl.tensor, fill: tl.tensor, CAUSAL: tl.constexpr, PRECISION: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The scores, and which of them depend on q and k."""
    scores = inner_products(q, k, head, i, s, size, size.depth, PRECISION) * scale
    visible = matrix(i, s, size.queries, size.keys).inside
    if CAUSAL:
        visible &= s[None, :] <= i[:, None]
    live = visible
    if bias is not None:
        shift = load(bias.data, tile_of(bias, head, i, s, size.queries, size.keys))
        scores += shift
        if fill is not None:
            scores = tl.where(shift == float("inf"), fill, scores)
            live &= shift != float("inf")
    return tl.where(visible, scores, -float("inf")), live


@triton.jit
def dot_product_attention_forward_kernel(
    q: Heads, k: Heads, v: Heads, bias: Heads, y: Heads, softmax: tl.tensor, size: Sizes,
    scale: tl.tensor, fill: tl.tensor, mask: Mask, CAUSAL: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    heads, queries, keys, _, width = size
    head, start = own_rows(queries, heads, BLOCK)
    i, d = span(start, BLOCK), own_block(1, WIDTH)
    result = tl.zeros([BLOCK, WIDTH], tl.float32)
    top, total = tl.full([BLOCK], -3.4028234663852886e38, tl.float32), tl.zeros([BLOCK], tl.float32)
    for first in range(0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys, STEP):
        s = span(first, STEP)
        scores = scores_of(q, k, bias, head, i, s, size, scale, fill, CAUSAL, PRECISION)[0]
        higher = tl.maximum(top, tl.max(scores, 1))
        weights, fading = tl.exp(scores - higher[:, None]), tl.exp(top - higher)
        top, total = higher, total * fading + tl.sum(weights, 1)
        kept = drop(weights, matrix(i, s, queries, keys, head.number).at, mask)
        values = load(v.data, tile_of(v, head, s, d, keys, width))
        result = dot(kept, values, result * fading[:, None], PRECISION)
    share = tl.where(total == 0, 0.0, 1 / total) if fill is None else 1 / total
    store(y.data, tile_of(y, head, i, d, queries, width), result * share[:, None])
    if tl.program_id(1) == 0:
        store(softmax, vector(i, queries, 2 * head.number), top)
        store(softmax, vector(i, queries, 2 * head.number + 1), share)


@triton.jit
def dot_product_attention_backward_kernel(
    q: Heads, k: Heads, v: Heads, bias: Heads, y: Heads, dy: Heads, softmax: tl.tensor,
    means: tl.tensor, dq: Heads, dk: Heads, dv: Heads, size: Sizes, scale: tl.tensor,
    fill: tl.tensor, mask: Mask, CAUSAL: tl.constexpr, PRECISION: tl.constexpr, BLOCK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """With dq a program owns queries and walks the keys; otherwise the other way round.

    The first kind leaves `means` for the second: `⟨y, dy⟩`, the mean of a query's gradients.
    """
    heads, queries, keys, depth, width = size
    head, start = own_rows(keys if dq is None else queries, heads, BLOCK)
    own, d = span(start, BLOCK), own_block(1, WIDTH)
    along, to_values = tl.zeros([BLOCK, WIDTH], tl.float32), tl.zeros([BLOCK, WIDTH], tl.float32)
    if dq is None:
        begin, end = start if CAUSAL else 0, queries
    else:
        begin, end = 0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys
        own_means = tl.zeros([BLOCK], tl.float32)
        for column in range(0, width, STEP):
            result = load(y.data, tile_of(y, head, own, span(column, STEP), queries, width))
            result *= load(dy.data, tile_of(dy, head, own, span(column, STEP), queries, width))
            own_means += tl.sum(result, 1)
        if tl.program_id(1) == 0:
            store(means, vector(own, queries, head.number), own_means)
    for first in range(begin, end, STEP):
        i, s = (span(first, STEP), own) if dq is None else (own, span(first, STEP))
        scores, live = scores_of(q, k, bias, head, i, s, size, scale, fill, CAUSAL, PRECISION)
        top = load(softmax, vector(i, queries, 2 * head.number))
        share = load(softmax, vector(i, queries, 2 * head.number + 1))
        weights = tl.exp(scores - top[:, None]) * share[:, None]
        kept = drop(weights, matrix(i, s, queries, keys, head.number).at, mask)
        if dv is not None:
            grad = load(dy.data, tile_of(dy, head, i, d, queries, width))
            to_values = dot(tl.trans(kept), grad, to_values, PRECISION)
        if dq is not None or dk is not None:
            mean = load(means, vector(i, queries, head.number)) if dq is None else own_means
            dscores = inner_products(dy, v, head, i, s, size, width, PRECISION) * kept
            dscores -= weights * mean[:, None]
            if fill is not None:
                dscores = tl.where(live, dscores, 0.0)
            if dq is None:
                other = load(q.data, tile_of(q, head, i, d, queries, depth))
            else:
                other = load(k.data, tile_of(k, head, s, d, keys, depth))
            along = dot(tl.trans(dscores) if dq is None else dscores, other, along, PRECISION)
    if dq is not None:
        store(dq.data, tile_of(dq, head, own, d, queries, depth), along * scale)
    if dk is not None:
        store(dk.data, tile_of(dk, head, own, d, keys, depth), along * scale)
    if dv is not None:
        store(dv.data, tile_of(dv, head, own, d, keys, width), to_values)


def _over_blocks(kernel: Any, rows: int, q: Tensor, v: Tensor, **arguments: Any) -> None:
    size = Sizes(q.shape[1], q.shape[2], v.shape[2], q.shape[3], v.shape[3])
    widest = max(size.depth, size.width)
    columns = min(WIDEST, power_of_two(widest))

    def run(tile: Config) -> None:
        grid = len(q) * size.heads * blocks(rows, tile["BLOCK"]), blocks(widest, columns)
        launch(kernel, grid, q=q, v=v, size=size, WIDTH=columns, num_stages=1, **arguments, **tile)

    with_best_tile((kernel.__name__, rows, size, arguments["PRECISION"]), q.device, TILES, run)


def dot_product_attention_forward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor,
) -> None:  # fmt: skip
    _over_blocks(
        dot_product_attention_forward_kernel, q.shape[2], q, v, k=k, bias=bias, y=y,
        softmax=softmax, scale=scale, fill=fill if fills else None, mask=dropout_mask(p, seed),
        CAUSAL=causal, PRECISION=dot_precision(y.dtype),
    )  # fmt: skip


def dot_product_attention_backward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor, dy: Tensor,
    dq: Tensor | None, dk: Tensor | None, dv: Tensor | None, dbias: None,
) -> None:  # fmt: skip
    means = (y.float() * dy).sum(3) if dq is None else floats(q, *q.shape[:3])
    for rows, wanted in ((q.shape[2], {"dq": dq}), (k.shape[2], {"dk": dk, "dv": dv})):
        if any(gradient is not None for gradient in wanted.values()):
            _over_blocks(
                dot_product_attention_backward_kernel, rows, q, v, k=k, bias=bias, y=y, dy=dy,
                softmax=softmax, means=means, scale=scale, fill=fill if fills else None,
                mask=dropout_mask(p, seed), CAUSAL=causal, PRECISION=dot_precision(y.dtype),
                **wanted,
            )  # fmt: skip
