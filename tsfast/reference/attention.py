"""Multi-head attention, between its projections."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import is_transformed
from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


@in_float32
def dot_product_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None = None, p: float = 0.0,
    causal: bool = False, scale: float | None = None,
) -> Tensor:  # fmt: skip
    if mask is not None and mask.dim() < 2:
        mask = mask.expand(1, k.shape[-2])
    if p == 0 and not (causal and mask is not None) and not is_transformed():
        return F.scaled_dot_product_attention(q, k, v, mask, is_causal=causal, scale=scale)
    scores = q * (q.shape[-1] ** -0.5 if scale is None else scale) @ k.mT
    if causal:
        ahead = torch.ones(scores.shape[-2:], dtype=torch.bool, device=q.device).triu(1)
        scores = scores.masked_fill(ahead, -torch.inf)
    if mask is None:
        return dropout(scores.softmax(-1), p) @ v
    scores = scores.masked_fill(~mask, -torch.inf) if mask.dtype is torch.bool else scores + mask
    blind = (scores == -torch.inf).all(-1, keepdim=True)  # such a query gets zeros, as in torch
    return dropout(scores.masked_fill(blind, 0).softmax(-1) * ~blind, p) @ v


@in_float32
def filled_attention(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, p: float, causal: bool, scale: float,
    fill: float,
) -> Tensor:  # fmt: skip
    scores = q * scale @ k.mT
    if bias is not None:
        scores = (scores + bias).masked_fill(bias == torch.inf, fill)
    if causal:
        ahead = torch.ones(scores.shape[-2:], dtype=torch.bool, device=q.device).triu(1)
        scores = scores.masked_fill(ahead, -torch.inf)
    return dropout(scores.softmax(-1), p) @ v


def split_heads(qkv: Tensor, heads: int) -> tuple[Tensor, Tensor, Tensor]:
    q, k, v = qkv.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4).unbind()
    return q, k, v


@in_float32
def self_attention(qkv: Tensor, heads: int, p: float = 0.0) -> Tensor:
    return dot_product_attention(*split_heads(qkv, heads), p=p).transpose(1, 2).flatten(2)


def attend_with(
    drop: Callable[[Tensor, float], Tensor], qkv: Tensor, heads: int, p: float
) -> Tensor:
    """`self_attention` with another dropout function."""
    rate: Any = p and (lambda weights: drop(weights, p))
    return self_attention(qkv, heads, rate)
