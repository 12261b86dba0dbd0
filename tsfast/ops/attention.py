"""Multi-head self-attention with small heads."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.attention_heads import dot_product_attention
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, fusable, weights_of
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Seed, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.linear import dense_linear
from tsfast.reference.attention import split_heads
from tsfast.reference.precision import matmul_dtype

# Beyond these a head fills the vector lanes by itself.
_MOST_TOKENS, _MOST_HEAD_VALUES = 64, 480


@primitive(reference.self_attention)
def _self_attention(
    qkv: Tensor, seed: Seed, heads: int, p: float, dtype: Layout[torch.dtype]
) -> Tensor:
    """C++ only."""
    return qkv.new_empty(qkv.shape[0], qkv.shape[1], qkv.shape[2] // 3, dtype=dtype)


def fits_one_kernel(batch: int, tokens: int, dim: int, heads: int) -> bool:
    return tokens * dim <= heads * _MOST_HEAD_VALUES and tokens <= min(_MOST_TOKENS, 5 * batch + 16)


@planned(reference.self_attention)
def self_attention(qkv: Tensor, heads: int, p: float = 0.0) -> Tensor:
    """`dropout(softmax(q·kᵀ / √size), p) · v` for each head, from `[B, N, 3·D]` to `[B, N, D]`.

    The last axis holds q, k and v as one linear layer writes them. On a CPU, small heads with up
    to 64 tokens have a kernel of their own. Every other call goes to `dot_product_attention`.
    Neither stores the weights.
    """
    checks.real("qkv", qkv, ["batch", "tokens", "3 · dim"])
    checks.positive(heads=heads)
    checks.fraction("p", p)
    batch, tokens, width = qkv.shape
    if tokens == 0 or width == 0 or width % (3 * heads):
        raise ValueError(
            f"qkv has shape {list(qkv.shape)}; it needs a token, and a width that is a positive "
            f"multiple of 3 · heads, {3 * heads}"
        )
    if select(qkv) != "cpu" or not fits_one_kernel(batch, tokens, width // 3, heads):
        return dot_product_attention(*split_heads(qkv, heads), p=p).transpose(1, 2).flatten(2)
    return _self_attention("cpu", qkv, draw_seed(qkv, p), heads, p, matmul_dtype(qkv))


@planned()
def _projected_attention(
    x: Tensor, heads: int, w_in: Tensor, b_in: Tensor | None, w_out: Tensor, b_out: Tensor | None,
    p: float,
) -> Tensor:  # fmt: skip
    return dense_linear(self_attention(dense_linear(x, w_in, b_in), heads, p), w_out, b_out)


@fusable
class SelfAttention(Drops):
    """`self_attention` between its projections `qkv` and `out`, on `[B, N, dim]`.

    Examples:
        >>> layer = ops.SelfAttention(dim=16, heads=4, dropout=0.1)
        >>> layer(torch.randn(8, 12, 16)).shape
        torch.Size([8, 12, 16])
    """

    def __init__(self, dim: int, heads: int, dropout: float = 0.0) -> None:
        super().__init__()
        checks.heads(dim, heads)
        self.qkv, self.out = nn.Linear(dim, 3 * dim), nn.Linear(dim, dim)
        self.heads, self.dropout = heads, dropout

    def forward(self, x: Tensor) -> Tensor:
        if fused := self.fused():
            return _projected_attention(x, self.heads, *fused)
        qkv, p = self.qkv(x), self.rate()
        if p is None:
            drop: Any = self.drop
            return self.out(reference.self_attention(qkv, self.heads, drop))
        return self.out(self_attention(qkv, self.heads, p))

    def fused(self) -> tuple[Any, ...] | None:
        """The projections' weights and the rate, or None unless every child is unmodified."""
        own = self._modules
        qkv, out, p = weights_of(own["qkv"]), weights_of(own["out"]), self.rate()
        return None if qkv is None or out is None or p is None else (*qkv, *out, p)
