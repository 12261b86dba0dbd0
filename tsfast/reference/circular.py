"""The convolution of the usual value embedding."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.precision import in_callers_dtype


@in_callers_dtype
def circular_conv(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    reach = weight.shape[2] // 2
    return F.conv1d(F.pad(x.mT, (reach, reach), "circular"), weight, bias).mT
