"""A depthwise or grouped convolution."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.precision import in_callers_dtype


@in_callers_dtype
def grouped_conv(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1,
    padding: int | tuple[int, int] = 0, dilation: int = 1,
) -> Tensor:  # fmt: skip
    if not isinstance(padding, int):
        x, padding = F.pad(x, padding), 0
    return F.conv1d(x, weight, bias, stride, padding, dilation, x.shape[1] // weight.shape[1])
