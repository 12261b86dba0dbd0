"""Runs a torch transform on a batch that may be empty, which torch's FFTs refuse."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def transform(function: Callable[..., Tensor], x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    if x.shape[0] > 0:
        return function(x, *args, **kwargs)
    return function(torch.cat([x, x.new_zeros(1, *x.shape[1:])]), *args, **kwargs)[:0]
