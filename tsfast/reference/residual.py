"""What closes each half of a post-norm Transformer layer."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype, widen

_layer_norm = in_callers_dtype(F.layer_norm)


def residual_norm(
    x: Tensor,
    update: Tensor | None,
    weight: Tensor,
    bias: Tensor,
    p: float = 0.0,
    eps: float = 1e-5,
) -> Tensor:
    total = x if update is None else x + dropout(update, p)
    return _layer_norm(total, weight.shape, weight, bias, eps)


def rms_norm(x: Tensor, weight: Tensor, eps: float) -> Tensor:
    x = widen(x)
    return x * (x.square().mean(-1, keepdim=True) + eps).rsqrt() * weight


def residual_dropout(x: Tensor, update: Tensor, p: float) -> Tensor:
    return x + dropout(update, p)


def residual_batch_norm(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, p: float = 0.0,
    eps: float = 1e-5,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    total = x if update is None else x + dropout(update, p)
    rows, weight, bias = widen((total.reshape(-1, x.shape[-1]), weight, bias))
    y = F.batch_norm(rows, None, None, weight, bias, True, eps=eps).view(x.shape).to(total.dtype)
    mean = rows.detach().mean(0)
    return y, mean, (rows.detach() - mean).square().mean(0)
