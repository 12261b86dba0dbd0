"""Multi-head attention, between its projections."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host.private import is_transformed
from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype, in_float32, is_half, matmul_dtype


def has_fused_kernel(q: Tensor, *head_sizes: int) -> bool:
    """Whether `scaled_dot_product_attention` is one kernel on a GPU, with dropout or without.

    Its float32 kernel reads heads 16 bytes at a time. FlashAttention pads them.
    """
    aligned = all(size % 4 == 0 for size in head_sizes)
    return is_half(q) or (q.dtype is torch.float32 and aligned)


def _ahead(q: Tensor, k: Tensor) -> Tensor:
    """`[N, S]`: True where a key lies past the query."""
    return torch.ones(q.shape[-2], k.shape[-2], dtype=torch.bool, device=q.device).triu(1)


def torch_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, p: float, causal: bool,
    scale: float | None,
) -> Tensor:  # fmt: skip
    """`scaled_dot_product_attention`, with its arguments in a form that the fused kernels take."""
    if mask is not None and causal:
        hidden = False if mask.dtype is torch.bool else -torch.inf
        mask, causal = torch.where(_ahead(q, k), hidden, mask), False
    elif mask is not None and mask.dim() < 2:
        mask = mask.expand(1, k.shape[-2])
    if not q.is_cpu:
        q, k, v = (x if x.stride(-1) == 1 else x.contiguous() for x in (q, k, v))
    return F.scaled_dot_product_attention(q, k, v, mask, p, causal, scale=scale)


@in_callers_dtype
def dot_product_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None = None, p: float = 0.0,
    causal: bool = False, scale: float | None = None,
) -> Tensor:  # fmt: skip
    # With dropout, torch writes attention out on a CPU, and more slowly than this does.
    fuses_dropout = not q.is_cpu and has_fused_kernel(q, q.shape[-1], v.shape[-1])
    if (p == 0 or (fuses_dropout and not callable(p))) and not is_transformed():
        return torch_attention(q, k, v, mask, p, causal, scale)
    q, k, v = (x.to(matmul_dtype(q)) for x in (q, k, v))  # as autocast does for torch's
    return _written_out(q, k, v, mask, p, causal, scale)


@in_float32
def _written_out(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, p: float, causal: bool,
    scale: float | None,
) -> Tensor:  # fmt: skip
    scores = q * (q.shape[-1] ** -0.5 if scale is None else scale) @ k.mT
    if causal:
        scores = scores.masked_fill(_ahead(q, k), -torch.inf)
    if mask is None:
        return dropout(scores.softmax(-1), p) @ v
    scores = scores.masked_fill(~mask, -torch.inf) if mask.dtype is torch.bool else scores + mask
    blind = (scores == -torch.inf).all(-1, keepdim=True)  # such a query gets zeros, as in torch
    return dropout(scores.masked_fill(blind, 0).softmax(-1) * ~blind, p) @ v


@in_callers_dtype
def filled_attention(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, p: float, causal: bool, scale: float,
    fill: float,
) -> Tensor:  # fmt: skip
    scores = q * scale @ k.mT
    if bias is not None:
        scores = (scores + bias).masked_fill(bias == torch.inf, fill)
    if causal:
        scores = scores.masked_fill(_ahead(q, k), -torch.inf)
    return dropout(scores.softmax(-1), p) @ v


def split_heads(qkv: Tensor, heads: int) -> tuple[Tensor, Tensor, Tensor]:
    q, k, v = (x.transpose(1, 2) for x in qkv.unflatten(2, (3, heads, -1)).unbind(2))
    return q, k, v


def self_attention(qkv: Tensor, heads: int, p: float = 0.0) -> Tensor:
    return dot_product_attention(*split_heads(qkv, heads), p=p).transpose(1, 2).flatten(2)
