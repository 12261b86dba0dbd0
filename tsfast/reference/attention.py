"""Multi-head self-attention, between its two projections."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


def attend_with(
    drop: Callable[[Tensor, float], Tensor], qkv: Tensor, heads: int, p: float
) -> Tensor:
    q, k, v = qkv.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4).unbind()
    if p == 0:
        y = F.scaled_dot_product_attention(q, k, v)
    else:
        y = drop((q * q.shape[3] ** -0.5 @ k.mT).softmax(3), p) @ v
    return y.transpose(1, 2).flatten(2)


@in_float32
def self_attention(qkv: Tensor, heads: int, p: float = 0.0) -> Tensor:
    return attend_with(dropout, qkv, heads, p)
