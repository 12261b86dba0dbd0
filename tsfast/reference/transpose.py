"""A copy into another layout."""

import torch
from torch import Tensor


def transposed_copy(x: Tensor) -> Tensor:
    return x.mT.clone(memory_format=torch.contiguous_format)
