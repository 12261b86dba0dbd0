"""Self-attention where one program holds all the tokens of one head. Nothing N × N is stored.

`size` is (tokens, heads, head size). A packed tensor is `[batch, tokens, parts, heads, size]`.
"""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, mask
from .launch import dense, launch, power_of_two
from .tiles import kernel, span


@triton.jit
def head_at(
    part: tl.constexpr, parts: tl.constexpr, n: tl.tensor, d: tl.tensor, size: tl.tuple
) -> tl.tuple:
    """The offsets of this program's head, and which of them exist."""
    tokens, heads, width = size
    pair = tl.program_id(0).to(tl.int64)
    rows = (pair // heads * tokens + n) * parts + part
    offsets = (rows[:, None] * heads + pair % heads) * width + d[None, :]
    return offsets, (n < tokens)[:, None] & (d < width)[None, :]


@triton.jit
def load_head(
    x: tl.tensor,
    part: tl.constexpr,
    parts: tl.constexpr,
    n: tl.tensor,
    d: tl.tensor,
    size: tl.tuple,
) -> tl.tensor:
    offsets, inside = head_at(part, parts, n, d, size)
    return tl.load(x + offsets, inside, 0.0)


@triton.jit
def store_head(
    x: tl.tensor,
    part: tl.constexpr,
    parts: tl.constexpr,
    n: tl.tensor,
    d: tl.tensor,
    size: tl.tuple,
    value: tl.tensor,
) -> None:
    offsets, inside = head_at(part, parts, n, d, size)
    tl.store(x + offsets, value, inside)


@triton.jit
def weights_of(
    q: tl.tensor,
    k: tl.tensor,
    i: tl.tensor,
    n: tl.tensor,
    size: tl.tuple,
    scale: tl.tensor,
    mask: tl.tuple,
    PRECISION: tl.constexpr,
) -> tl.tuple:
    """The softmax of queries i, before and after dropout."""
    scores = tl.dot(q, tl.trans(k), input_precision=PRECISION) * scale
    scores = tl.where((n < size[0])[None, :], scores, -float("inf"))
    weights = tl.exp(scores - tl.max(scores, 1)[:, None])
    weights /= tl.sum(weights, 1)[:, None]
    position = (tl.program_id(0).to(tl.int64) * size[0] + i[:, None]) * size[0] + n[None, :]
    return weights, drop(weights, position, mask)


@kernel
def self_attention_forward_kernel(
    qkv: tl.tensor,
    y: tl.tensor,
    size: tl.tuple,
    scale: tl.tensor,
    mask: tl.tuple,
    PRECISION: tl.constexpr,
    QUERIES: tl.constexpr,
    TOKENS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    n, d = span(0, TOKENS), span(0, WIDTH)
    k, v = load_head(qkv, 1, 3, n, d, size), load_head(qkv, 2, 3, n, d, size)
    for first in range(0, size[0], QUERIES):
        i = span(first, QUERIES)
        _, kept = weights_of(
            load_head(qkv, 0, 3, i, d, size), k, i, n, size, scale, mask, PRECISION
        )
        store_head(y, 0, 1, i, d, size, tl.dot(kept, v, input_precision=PRECISION))


@kernel
def self_attention_backward_kernel(
    qkv: tl.tensor,
    dy: tl.tensor,
    dqkv: tl.tensor,
    size: tl.tuple,
    scale: tl.tensor,
    mask: tl.tuple,
    PRECISION: tl.constexpr,
    QUERIES: tl.constexpr,
    TOKENS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    n, d = span(0, TOKENS), span(0, WIDTH)
    dk, dv = tl.zeros([TOKENS, WIDTH], tl.float32), tl.zeros([TOKENS, WIDTH], tl.float32)
    k, v = load_head(qkv, 1, 3, n, d, size), load_head(qkv, 2, 3, n, d, size)
    for first in range(0, size[0], QUERIES):
        i = span(first, QUERIES)
        q, grad = load_head(qkv, 0, 3, i, d, size), load_head(dy, 0, 1, i, d, size)
        weights, kept = weights_of(q, k, i, n, size, scale, mask, PRECISION)
        dv = tl.dot(tl.trans(kept), grad, dv, input_precision=PRECISION)
        slopes = tl.dot(grad, tl.trans(v), input_precision=PRECISION) * kept
        slopes = (slopes - weights * tl.sum(slopes, 1)[:, None]) * scale
        store_head(dqkv, 0, 3, i, d, size, tl.dot(slopes, k, input_precision=PRECISION))
        dk = tl.dot(tl.trans(slopes), q, dk, input_precision=PRECISION)
    store_head(dqkv, 1, 3, n, d, size, dk)
    store_head(dqkv, 2, 3, n, d, size, dv)


def _over_heads(kernel: Any, qkv: Tensor, heads: int, dropout: Any, *tensors: Any) -> None:
    batch, tokens, width = qkv.shape[0], qkv.shape[1], qkv.shape[2] // (3 * heads)
    launch(
        kernel, (batch * heads,), dense(qkv), *tensors, (tokens, heads, width), width**-0.5,
        dropout,
        QUERIES=16, TOKENS=power_of_two(tokens), WIDTH=power_of_two(width),
        num_warps=8 if tokens > 32 else 4, num_stages=1,
    )  # fmt: skip


def self_attention_forward(
    qkv: Tensor, seed: Tensor | None, heads: int, p: float, y: Tensor
) -> None:
    _over_heads(self_attention_forward_kernel, qkv, heads, mask(p, seed), y)


def self_attention_backward(
    qkv: Tensor, seed: Tensor | None, heads: int, p: float, dy: Tensor, dqkv: Tensor
) -> None:
    _over_heads(self_attention_backward_kernel, qkv, heads, mask(p, seed), dense(dy), dqkv)
