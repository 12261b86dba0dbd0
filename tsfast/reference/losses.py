"""The papers' training losses."""

import torch
from torch import Tensor

from tsfast.reference.precision import in_float32
from tsfast.reference.transform import transform


@in_float32
def frequency_loss(pred: Tensor, target: Tensor, alpha: float) -> Tensor:
    error = pred - target
    spectrum = transform(torch.fft.fft, error, dim=1)
    return alpha * spectrum.abs().mean() + (1 - alpha) * error.square().mean()


@in_float32
def mixture_loss(pred: Tensor, target: Tensor) -> Tensor:
    size = (pred - target).abs()
    share = size.tanh()
    return (share * size + (1 - share) * size.square()).mean()
