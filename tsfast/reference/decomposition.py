"""Seasonal and trend parts."""

import torch.nn.functional as F
from torch import Tensor


def series_decompose(x: Tensor, kernel_size: int, time_last: bool = False) -> tuple[Tensor, Tensor]:
    padded = F.pad(x.mT, (kernel_size // 2, (kernel_size - 1) // 2), mode="replicate")
    trend = F.avg_pool1d(padded, kernel_size, stride=1).mT.to(x.dtype)  # CPU autocast widens
    return x - trend, trend
