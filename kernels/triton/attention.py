"""Self-attention over a few tokens, `dropout(softmax(q·kᵀ · scale)) · v`.

One program holds a whole head, with a warp for each 16 queries, so nothing N × N is stored and
backward is one launch. It reads q, k and v in place from `[batch, tokens, 3, heads, width]`.
"""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_mask
from .launch import dot_precision, launch, power_of_two
from .tiles import dot, load


@triton.jit
def head_offsets(
    tokens: tl.tensor, heads: tl.tensor, PARTS: tl.constexpr, WIDTH: tl.constexpr,
    TOKENS: tl.constexpr, COLUMNS: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Those of this program's head in the first of a tensor's PARTS, and which of them exist."""
    pair, n, d = tl.program_id(0), tl.arange(0, TOKENS), tl.arange(0, COLUMNS)
    rows = ((pair // heads).to(tl.int64) * tokens + n) * PARTS * heads + pair % heads
    return rows[:, None] * WIDTH + d[None, :], (n < tokens)[:, None] & (d < WIDTH)[None, :]


@triton.jit
def matmul(a: tl.tensor, b: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    return dot(a, b, tl.zeros([a.shape[0], b.shape[1]], tl.float32), PRECISION)


@triton.jit(do_not_specialize=["tokens"])
def self_attention_kernel(
    qkv: tl.tensor, y: tl.tensor, dy: tl.tensor, dqkv: tl.tensor, tokens: tl.tensor,
    heads: tl.tensor, scale: float, mask: Mask,
    WIDTH: tl.constexpr, PRECISION: tl.constexpr, TOKENS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Writes y, or given dy the gradients."""
    at, inside = head_offsets(tokens, heads, 3, WIDTH, TOKENS, COLUMNS)
    in_result, apart = head_offsets(tokens, heads, 1, WIDTH, TOKENS, COLUMNS)[0], heads * WIDTH
    q = load(qkv + at, inside)
    k = load(qkv + apart + at, inside)
    v = load(qkv + 2 * apart + at, inside)
    n = tl.arange(0, TOKENS)
    scores = matmul(q, tl.trans(k), PRECISION) * scale
    scores = tl.where((n < tokens)[None, :], scores, -float("inf"))
    weights = tl.exp(scores - tl.max(scores, 1)[:, None])
    weights /= tl.sum(weights, 1)[:, None]
    first = tl.program_id(0).to(tl.int64) * tokens * tokens
    kept = drop(weights, first + (n[:, None] * tokens + n[None, :]), mask)
    if dy is None:
        tl.store(y + in_result, matmul(kept, v, PRECISION), inside)
    else:
        grad = load(dy + in_result, inside)
        dv = matmul(tl.trans(kept), grad, PRECISION)
        tl.store(dqkv + 2 * apart + at, dv, inside)
        dscores = matmul(grad, tl.trans(v), PRECISION) * kept
        dscores = (dscores - weights * tl.sum(dscores, 1)[:, None]) * scale
        tl.store(dqkv + at, matmul(dscores, k, PRECISION), inside)
        tl.store(dqkv + apart + at, matmul(tl.trans(dscores), q, PRECISION), inside)


def _over_heads(qkv: Tensor, seed: Tensor | None, heads: int, p: float, **tensors: Any) -> None:
    batch, tokens, width = qkv.shape[0], qkv.shape[1], qkv.shape[2] // (3 * heads)
    launch(
        self_attention_kernel, (batch * heads,), qkv=qkv, **tensors, tokens=tokens, heads=heads,
        scale=width**-0.5, mask=dropout_mask(p, seed), WIDTH=width, TOKENS=power_of_two(tokens),
        COLUMNS=power_of_two(width), num_warps=power_of_two(tokens) // 16,
    )  # fmt: skip


def self_attention_forward(
    qkv: Tensor, seed: Tensor | None, heads: int, p: float, y: Tensor
) -> None:
    _over_heads(qkv, seed, heads, p, y=y, PRECISION=dot_precision(y.dtype))


def self_attention_backward(
    qkv: Tensor, seed: Tensor | None, heads: int, p: float, dy: Tensor, dqkv: Tensor
) -> None:
    _over_heads(qkv, seed, heads, p, dy=dy, dqkv=dqkv, PRECISION=dot_precision(dy.dtype))
