"""PatchTST's embedding."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype


def unfold_patches(x: Tensor, patch_len: int, stride: int, padding: int) -> Tensor:
    return F.pad(x.mT, (0, padding), mode="replicate").unfold(2, patch_len, stride).contiguous()


@in_callers_dtype
def patch_embed(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, position: Tensor | None = None,
    stride: int = 8, padding: int | None = None, p: float = 0.0,
) -> Tensor:  # fmt: skip
    patches = unfold_patches(x, weight.shape[1], stride, stride if padding is None else padding)
    tokens = F.linear(patches, weight, bias)
    return dropout(tokens if position is None else tokens + position, p)
