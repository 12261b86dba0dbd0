"""Dropout, with torch's own random bits."""

import torch.nn.functional as F
from torch import Tensor


def dropout(x: Tensor, p: float, training: bool = True) -> Tensor:
    return F.dropout(x, p, training)
