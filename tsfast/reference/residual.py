"""What closes each half of a post-norm Transformer layer."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


@in_float32
def residual_norm(
    x: Tensor, update: Tensor, weight: Tensor, bias: Tensor, p: float = 0.0, eps: float = 1e-5
) -> Tensor:
    return F.layer_norm(x + dropout(update, p), weight.shape, weight, bias, eps)
