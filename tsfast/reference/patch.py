"""PatchTST's embedding."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


@in_float32
def patch_embed(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, position: Tensor | None = None,
    stride: int = 8, padding: int | None = None, p: float = 0.0,
) -> Tensor:  # fmt: skip
    padded = F.pad(x.mT, (0, stride if padding is None else padding), mode="replicate")
    tokens = F.linear(padded.unfold(2, weight.shape[1], stride).contiguous(), weight, bias)
    return dropout(tokens if position is None else tokens + position, p)
