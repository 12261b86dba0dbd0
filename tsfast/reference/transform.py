"""Fourier transforms where torch's own will not serve: on an empty batch, or in an export."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# An older torch raises on the FFT of a broadcast tensor, such as the gradient of a sum.
_NEEDS_DENSE_GRADIENTS = torch.__version__ < "2.9"


def transform(function: Callable[..., Tensor], x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Runs a torch transform on a batch that may be empty."""
    if x.shape[0] > 0:
        y = function(x, *args, **kwargs)
        return y * 1 if _NEEDS_DENSE_GRADIENTS and x.is_cpu else y
    return function(torch.cat([x, x.new_zeros(1, *x.shape[1:])]), *args, **kwargs)[:0]


def waves(length: int, bins: Tensor, inverse: bool = False, dtype: Any = None) -> Tensor:
    """`[2 · bins, length]`: the real parts of the DFT at these bins, then the imaginary ones.

    With `inverse` it is the transpose of `irfft` from those bins. It is computed in `dtype`, or by
    default in float64 and rounded once to float32.
    """
    turns = bins[:, None] * torch.arange(length, device=bins.device) % length
    angle = turns.to(dtype or torch.float64) * (2 * torch.pi / length)
    scale = (2 - (2 * bins[:, None] % length == 0).to(angle.dtype)) / length if inverse else 1
    return torch.cat([angle.cos() * scale, -angle.sin() * scale]).to(dtype or torch.float32)
