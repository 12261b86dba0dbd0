"""Attention of any length and head size, with a running softmax. Nothing N × S is stored.

A program owns a block of one head's rows and up to WIDTH of its columns, so every output has one
writer and registers do not grow with the head. `size` is (heads, queries, keys, E, D), a strided
tensor is `(pointer, *strides)`, and `softmax` holds each query's largest score and 1 / total.

With a `fill`, a bias of +∞ replaces its score by that value, and a query that sees no key gets NaN.
"""

from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, mask
from .launch import blocks, launch, power_of_two, strided
from .tiles import block_of, kernel, span
from .tuning import Tile, with_best_tile


@triton.jit
def own_rows(count: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The pair of batch item and head, and the first row, that grid axis 0 stands for."""
    number, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(count, BLOCK)
    return number // blocks, number % blocks * BLOCK


@triton.jit
def head_of(x: tl.tuple, pair: tl.tensor, heads: tl.tensor) -> tl.tuple:
    return x[0] + pair // heads * x[1] + pair % heads * x[2], x[3], x[4]


@triton.jit
def tile(
    head: tl.tuple, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tuple:
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    return head[0] + i[:, None] * head[1] + j[None, :] * head[2], inside


@triton.jit
def read(
    head: tl.tuple, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    at, inside = tile(head, i, j, rows, columns)
    return tl.load(at, inside, 0.0)


@triton.jit
def products(
    a: tl.tuple, b: tl.tuple, i: tl.tensor, s: tl.tensor, size: tl.tuple, depth: tl.tensor,
    PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`a[i] · b[s]` for queries i and keys s."""
    total = tl.zeros([i.shape[0], s.shape[0]], tl.float32)
    for first in range(0, depth, DEPTH):
        e = span(first, DEPTH)
        left, right = read(a, i, e, size[1], depth), read(b, s, e, size[2], depth)
        total = tl.dot(left, tl.trans(right), total, input_precision=PRECISION)
    return total


@triton.jit
def scores_of(
    q: tl.tuple, k: tl.tuple, bias: tl.tuple, pair: tl.tensor, i: tl.tensor, s: tl.tensor,
    size: tl.tuple, scale: tl.tensor, fill: tl.tensor, CAUSAL: tl.constexpr,
    PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The scores, and which of them depend on q and k."""
    scores = products(q, k, i, s, size, size[3], PRECISION, DEPTH) * scale
    visible = (s < size[2])[None, :] & (i < size[1])[:, None]
    if CAUSAL:
        visible &= s[None, :] <= i[:, None]
    live = visible
    if bias is not None:
        shift = read(head_of(bias, pair, size[0]), i, s, size[1], size[2])
        scores += shift
        if fill is not None:
            scores = tl.where(shift == float("inf"), fill, scores)
            live &= shift != float("inf")
    return tl.where(visible, scores, -float("inf")), live


@kernel
def dot_product_attention_forward_kernel(
    q: tl.tuple, k: tl.tuple, v: tl.tuple, bias: tl.tuple, y: tl.tuple, softmax: tl.tensor,
    size: tl.tuple, scale: tl.tensor, fill: tl.tensor, mask: tl.tuple, CAUSAL: tl.constexpr,
    PRECISION: tl.constexpr, BLOCK: tl.constexpr, WIDTH: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    heads, queries, keys, _, width = size
    pair, start = own_rows(queries, BLOCK)
    i, d = span(start, BLOCK), block_of(1, WIDTH)
    own_q, own_k, own_v = head_of(q, pair, heads), head_of(k, pair, heads), head_of(v, pair, heads)
    top, total = tl.full([BLOCK], -3.4028234663852886e38, tl.float32), tl.zeros([BLOCK], tl.float32)
    result = tl.zeros([BLOCK, WIDTH], tl.float32)
    for first in range(0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys, BLOCK):
        s = span(first, BLOCK)
        scores = scores_of(
            own_q, own_k, bias, pair, i, s, size, scale, fill, CAUSAL, PRECISION, DEPTH
        )[0]
        higher = tl.maximum(top, tl.max(scores, 1))
        weights, fading = tl.exp(scores - higher[:, None]), tl.exp(top - higher)
        top, total = higher, total * fading + tl.sum(weights, 1)
        kept = drop(weights, (pair * queries + i[:, None]) * keys + s[None, :], mask)
        values = read(own_v, s, d, keys, width)
        result = tl.dot(kept, values, result * fading[:, None], input_precision=PRECISION)
    share = 1 / total
    if fill is None:
        share = tl.where(total == 0, 0.0, share)
    at, inside = tile(head_of(y, pair, heads), i, d, queries, width)
    tl.store(at, result * share[:, None], inside)
    writes = (i < queries) & (tl.program_id(1) == 0)
    tl.store(softmax + 2 * pair * queries + i, top, writes)
    tl.store(softmax + (2 * pair + 1) * queries + i, share, writes)


@kernel
def dot_product_attention_backward_kernel(
    q: tl.tuple, k: tl.tuple, v: tl.tuple, bias: tl.tuple, dy: tl.tuple, softmax: tl.tensor,
    means: tl.tensor, dq: tl.tuple, dk: tl.tuple, dv: tl.tuple, size: tl.tuple, scale: tl.tensor,
    fill: tl.tensor, mask: tl.tuple, CAUSAL: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """With dq a program owns queries and walks the keys; otherwise the other way round."""
    heads, queries, keys, depth, width = size
    pair, start = own_rows(keys if dq is None else queries, BLOCK)
    own, d = span(start, BLOCK), block_of(1, WIDTH)
    own_q, own_k, own_v = head_of(q, pair, heads), head_of(k, pair, heads), head_of(v, pair, heads)
    own_dy = head_of(dy, pair, heads)
    along, to_values = tl.zeros([BLOCK, WIDTH], tl.float32), tl.zeros([BLOCK, WIDTH], tl.float32)
    if dq is None:
        begin, end = start if CAUSAL else 0, queries
    else:
        begin, end = 0, tl.minimum(keys, start + BLOCK) if CAUSAL else keys
    for first in range(begin, end, BLOCK):
        if dq is None:
            i, s = span(first, BLOCK), own
        else:
            i, s = own, span(first, BLOCK)
        scores, live = scores_of(
            own_q, own_k, bias, pair, i, s, size, scale, fill, CAUSAL, PRECISION, DEPTH
        )
        top = tl.load(softmax + 2 * pair * queries + i, i < queries, 0.0)
        share = tl.load(softmax + (2 * pair + 1) * queries + i, i < queries, 0.0)
        weights = tl.exp(scores - top[:, None]) * share[:, None]
        kept = drop(weights, (pair * queries + i[:, None]) * keys + s[None, :], mask)
        if dv is not None:
            grad = read(own_dy, i, d, queries, width)
            to_values = tl.dot(tl.trans(kept), grad, to_values, input_precision=PRECISION)
        if dq is not None or dk is not None:
            mean = tl.load(means + pair * queries + i, i < queries, 0.0)[:, None]
            slopes = products(own_dy, own_v, i, s, size, width, PRECISION, DEPTH) * kept
            slopes -= weights * mean
            if fill is not None:
                slopes = tl.where(live, slopes, 0.0)
            if dq is None:
                slopes, other = tl.trans(slopes), read(own_q, i, d, queries, depth)
            else:
                other = read(own_k, s, d, keys, depth)
            along = tl.dot(slopes, other, along, input_precision=PRECISION)
    if dq is not None:
        at, inside = tile(head_of(dq, pair, heads), own, d, queries, depth)
        tl.store(at, along * scale, inside)
    if dk is not None:
        at, inside = tile(head_of(dk, pair, heads), own, d, keys, depth)
        tl.store(at, along * scale, inside)
    if dv is not None:
        at, inside = tile(head_of(dv, pair, heads), own, d, keys, width)
        tl.store(at, to_values, inside)


WIDEST = 64
TILES = {"BLOCK": 32, "num_warps": 8}, {"BLOCK": 16, "num_warps": 4}


def _over_blocks(
    kernel: Any,
    inputs: tuple[Any, ...],
    rows: int,
    *args: Any,
    causal: bool,
    scale: float,
    fill: float | None,
    dropout: Any,
) -> None:
    q, _, v, _ = inputs
    (batch, heads, queries, size), (keys, width) = q.shape, v.shape[2:]
    columns = min(WIDEST, power_of_two(max(size, width)))
    sizes = heads, queries, keys, size, width

    def run(tile: Tile) -> None:
        grid = batch * heads * blocks(rows, tile["BLOCK"]), blocks(max(size, width), columns)
        launch(
            kernel, grid, *map(strided, inputs), *args, sizes, scale, fill, dropout,
            CAUSAL=causal, WIDTH=columns, DEPTH=16, num_stages=1, **tile,
        )  # fmt: skip

    with_best_tile((kernel.__name__, rows, sizes), q.device, TILES, run)


def dot_product_attention_forward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    options["fill"] = fill if fills else None
    _over_blocks(
        dot_product_attention_forward_kernel,
        (q, k, v, bias),
        q.shape[2],
        strided(y),
        softmax,
        **options,
    )


def dot_product_attention_backward(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, seed: Tensor | None, causal: bool,
    scale: float, p: float, fills: bool, fill: float, y: Tensor, softmax: Tensor, dy: Tensor,
    dq: Tensor | None, dk: Tensor | None, dv: Tensor | None,
) -> None:  # fmt: skip
    options: Any = {"causal": causal, "scale": scale, "dropout": mask(p, seed)}
    options["fill"] = fill if fills else None
    shared = strided(dy), softmax.contiguous(), torch.linalg.vecdot(y, dy).contiguous()
    for rows, wanted in ((q, (dq, None, None)), (k, (None, dk, dv))):
        if any(gradient is not None for gradient in wanted):
            args: Any = rows.shape[2], *shared, *map(strided, wanted)
            _over_blocks(dot_product_attention_backward_kernel, (q, k, v, bias), *args, **options)
