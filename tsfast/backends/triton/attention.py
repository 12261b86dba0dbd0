"""Launchers for self-attention."""

from typing import Any

from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import dense, launch, power_of_two
from tsfast.kernels import attention as kernels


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
    _over_heads(kernels.attend, qkv, heads, mask(p, seed), y)


def self_attention_backward(
    qkv: Tensor, seed: Tensor | None, heads: int, p: float, dy: Tensor, dqkv: Tensor
) -> None:
    _over_heads(kernels.self_attention_backward, qkv, heads, mask(p, seed), dense(dy), dqkv)
