"""What closes each half of a post-norm Transformer layer."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype, in_float32


@in_callers_dtype
def residual_norm(
    x: Tensor,
    update: Tensor | None,
    weight: Tensor,
    bias: Tensor,
    p: float = 0.0,
    eps: float = 1e-5,
) -> Tensor:
    total = x if update is None else x + dropout(update, p)
    return F.layer_norm(total, weight.shape, weight, bias, eps)


@in_callers_dtype
def residual_dropout(x: Tensor, update: Tensor, p: float) -> Tensor:
    return x + dropout(update, p)


@in_float32
def residual_batch_norm(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, p: float = 0.0,
    eps: float = 1e-5,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    rows = (x if update is None else x + dropout(update, p)).reshape(-1, x.shape[-1])
    y = F.batch_norm(rows, None, None, weight, bias, True, eps=eps).view(x.shape)
    mean = rows.detach().mean(0)
    return y, mean, (rows.detach() - mean).square().mean(0)
