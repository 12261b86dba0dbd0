"""Attention of any length and head size, with a running softmax. Nothing N × S is stored.

A program owns BLOCK rows of one head and up to WIDTH of its columns, and walks over the other side
in steps of STEP. So every output has one writer, and registers do not grow with the head. Tensors
are read with any strides, and `softmax` holds each query's largest score and 1 / total.

With a `fill`, a bias of +∞ replaces its score by that value, and a query that sees no key gets NaN.
"""

from typing import Any, NamedTuple

from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, dot_precision, launch, power_of_two
from .sums import floats
from .tiles import block_of, dot, load, load_vector, span
from .tuning import Tile, with_best_tile

WIDEST = 64
TILES = {"BLOCK": 64, "STEP": 16, "num_warps": 4}, {"BLOCK": 32, "STEP": 16, "num_warps": 2}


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


class Place(NamedTuple):
    item: tl.tensor
    head: tl.tensor


@triton.jit
def own_rows(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The pair of batch item and head, and the first row, that grid axis 0 stands for."""
    number, each = tl.program_id(0).to(tl.int64), tl.cdiv(count, BLOCK)
    return number // each, number % each * BLOCK


@triton.jit
def tile_at(
    x: Heads, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tuple:
    head = x.data + place.item * x.batch_stride + place.head * x.head_stride
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    return head + i[:, None] * x.row_stride + j[None, :] * x.column_stride, inside


@triton.jit
def read(
    x: Heads, place: Place, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    at, inside = tile_at(x, place, i, j, rows, columns)
    return load(at, inside)


@triton.jit
def inner_products(
    a: Heads, b: Heads, place: Place, i: tl.tensor, s: tl.tensor, size: Sizes, depth: tl.tensor,
    PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`a[i] · b[s]` for queries i and keys s."""
    total = tl.zeros([i.shape[0], s.shape[0]], tl.float32)
    for first in range(0, depth, DEPTH):
        e = span(first, DEPTH)
        left = read(a, place, i, e, size.queries, depth)
        right = read(b, place, s, e, size.keys, depth)
        total = dot(left, tl.trans(right), total, PRECISION)
    return total


@triton.jit
def scores_of(
    q: Heads, k: Heads, bias: Heads, place: Place, i: tl.tensor, s: tl.tensor, size: Sizes,
    scale: tl.tensor, fill: tl.tensor,
    CAUSAL: tl.constexpr, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The scores, and which of them depend on q and k."""
    scores = inner_products(q, k, place, i, s, size, size.depth, PRECISION, DEPTH) * scale
    visible = (s < size.keys)[None, :] & (i < size.queries)[:, None]
    if CAUSAL:
        visible &= s[None, :] <= i[:, None]
    live = visible
    if bias is not None:
        shift = read(bias, place, i, s, size.queries, size.keys)
        scores += shift
        if fill is not None:
            scores = tl.where(shift == float("inf"), fill, scores)
            live &= shift != float("inf")
    return tl.where(visible, scores, -float("inf")), live


@triton.jit
def dot_product_attention_forward_kernel(
    q: Heads, k: Heads, v: Heads, bias: Heads, y: Heads, softmax: tl.tensor, size: Sizes,
    scale: tl.tensor, fill: tl.tensor, mask: Mask, CAUSAL: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK: tl.constexpr, STEP: tl.constexpr, WIDTH: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    heads, queries, keys, _, width = size
    pair, start = own_rows(queries, BLOCK)
    place, i, d = Place(pair // heads, pair % heads), span(start, BLOCK), block_of(1, WIDTH)
    top, total = tl.full([BLOCK], -3.4028234663852886e38, tl.float32), tl.zeros([BLOCK], tl.float32)
    result = tl.zeros([BLOCK, WIDTH], tl.float32)
    for first in range(0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys, STEP):
        s = span(first, STEP)
        scores = scores_of(q, k, bias, place, i, s, size, scale, fill, CAUSAL, PRECISION, DEPTH)[0]
        higher = tl.maximum(top, tl.max(scores, 1))
        weights, fading = tl.exp(scores - higher[:, None]), tl.exp(top - higher)
        top, total = higher, total * fading + tl.sum(weights, 1)
        kept = drop(weights, (pair * queries + i[:, None]) * keys + s[None, :], mask)
        values = read(v, place, s, d, keys, width)
        result = dot(kept, values, result * fading[:, None], PRECISION)
    share = 1 / total
    if fill is None:
        share = tl.where(total == 0, 0.0, share)
    at, inside = tile_at(y, place, i, d, queries, width)
    tl.store(at, result * share[:, None], inside)
    writes = (i < queries) & (tl.program_id(1) == 0)
    tl.store(softmax + 2 * pair * queries + i, top, writes)
    tl.store(softmax + (2 * pair + 1) * queries + i, share, writes)


@triton.jit
def dot_product_attention_means_kernel(
    y: Heads, dy: Heads, means: tl.tensor, size: Sizes, BLOCK: tl.constexpr, WIDTH: tl.constexpr
) -> None:
    """`⟨y, dy⟩` for each query, which is the mean of its weights' gradients."""
    heads, queries, _, _, width = size
    pair, start = own_rows(queries, BLOCK)
    place, i, d = Place(pair // heads, pair % heads), span(start, BLOCK), span(0, WIDTH)
    both = read(y, place, i, d, queries, width) * read(dy, place, i, d, queries, width)
    tl.store(means + pair * queries + i, tl.sum(both, 1), i < queries)


@triton.jit
def dot_product_attention_backward_kernel(
    q: Heads, k: Heads, v: Heads, bias: Heads, dy: Heads, softmax: tl.tensor, means: tl.tensor,
    dq: Heads, dk: Heads, dv: Heads, size: Sizes, scale: tl.tensor, fill: tl.tensor, mask: Mask,
    CAUSAL: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK: tl.constexpr, STEP: tl.constexpr, WIDTH: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With dq a program owns queries and walks the keys; otherwise the other way round."""
    heads, queries, keys, depth, width = size
    pair, start = own_rows(keys if dq is None else queries, BLOCK)
    place, own, d = Place(pair // heads, pair % heads), span(start, BLOCK), block_of(1, WIDTH)
    along, to_values = tl.zeros([BLOCK, WIDTH], tl.float32), tl.zeros([BLOCK, WIDTH], tl.float32)
    if dq is None:
        begin, end = start if CAUSAL else 0, queries
    else:
        begin, end = 0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys
    for first in range(begin, end, STEP):
        if dq is None:
            i, s = span(first, STEP), own
        else:
            i, s = own, span(first, STEP)
        scores, live = scores_of(
            q, k, bias, place, i, s, size, scale, fill, CAUSAL, PRECISION, DEPTH
        )
        top = load_vector(softmax + 2 * pair * queries, i, queries)
        share = load_vector(softmax + (2 * pair + 1) * queries, i, queries)
        weights = tl.exp(scores - top[:, None]) * share[:, None]
        kept = drop(weights, (pair * queries + i[:, None]) * keys + s[None, :], mask)
        if dv is not None:
            grad = read(dy, place, i, d, queries, width)
            to_values = dot(tl.trans(kept), grad, to_values, PRECISION)
        if dq is not None or dk is not None:
            dscores = inner_products(dy, v, place, i, s, size, width, PRECISION, DEPTH) * kept
            dscores -= weights * load_vector(means + pair * queries, i, queries)[:, None]
            if fill is not None:
                dscores = tl.where(live, dscores, 0.0)
            if dq is None:
                dscores, other = tl.trans(dscores), read(q, place, i, d, queries, depth)
            else:
                other = read(k, place, s, d, keys, depth)
            along = dot(dscores, other, along, PRECISION)
    if dq is not None:
        at, inside = tile_at(dq, place, own, d, queries, depth)
        tl.store(at, along * scale, inside)
    if dk is not None:
        at, inside = tile_at(dk, place, own, d, keys, depth)
        tl.store(at, along * scale, inside)
    if dv is not None:
        at, inside = tile_at(dv, place, own, d, keys, width)
        tl.store(at, to_values, inside)


def _sizes(q: Tensor, v: Tensor) -> Sizes:
    return Sizes(q.shape[1], q.shape[2], v.shape[2], q.shape[3], v.shape[3])


def _over_blocks(kernel: Any, rows: int, q: Tensor, v: Tensor, **arguments: Any) -> None:
    size = _sizes(q, v)
    widest = max(size.depth, size.width)
    columns = min(WIDEST, power_of_two(widest))

    def run(tile: Tile) -> None:
        grid = len(q) * size.heads * blocks(rows, tile["BLOCK"]), blocks(widest, columns)
        launch(
            kernel, grid, q=q, v=v, size=size, WIDTH=columns, DEPTH=16, num_stages=1, **arguments,
            **tile,
        )  # fmt: skip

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
    size, means = _sizes(q, v), floats(q, *q.shape[:3])
    launch(
        dot_product_attention_means_kernel, (len(q) * size.heads * blocks(size.queries, 16),), y=y,
        dy=dy, means=means, size=size, BLOCK=16, WIDTH=power_of_two(size.width),
    )  # fmt: skip
    for rows, wanted in ((size.queries, {"dq": dq}), (size.keys, {"dk": dk, "dv": dv})):
        if any(gradient is not None for gradient in wanted.values()):
            _over_blocks(
                dot_product_attention_backward_kernel, rows, q, v, k=k, bias=bias, dy=dy,
                softmax=softmax, means=means, scale=scale, fill=fill if fills else None,
                mask=dropout_mask(p, seed), CAUSAL=causal, PRECISION=dot_precision(y.dtype),
                **wanted,
            )  # fmt: skip
