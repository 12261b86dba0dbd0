"""What the small linear layers and convolutions of `accelerate`'s rules compute."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.decomposition import series_decompose
from tsfast.reference.precision import in_callers_dtype


@in_callers_dtype
def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return F.linear(x, weight, bias)


@in_callers_dtype
def two_layers(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, window: int
) -> Tensor:
    seasonal, trend = series_decompose(x, window)
    return F.linear(seasonal.mT, w1, b1) + F.linear(trend.mT, w2, b2)
