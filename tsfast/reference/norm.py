"""Instance norm, RevIN's form of it, and its inverse."""

import torch
from torch import Tensor

from tsfast.reference.precision import in_float32


@in_float32
def instance_norm(
    x: Tensor, eps: float = 1e-5, unbiased: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    mean = x.mean(1, keepdim=True)
    centred = x - mean
    # Several times faster than torch.var along a strided axis.
    std = torch.sqrt(centred.square().sum(1, keepdim=True) / (x.shape[1] - unbiased) + eps)
    return centred / std, mean, std


@in_float32
def reversible_norm(
    x: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    subtract_last: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    mean = x.detach().mean(1, keepdim=True)
    std = torch.sqrt((x.detach() - mean).square().mean(1, keepdim=True) + eps)
    center = x[:, -1:] if subtract_last else mean
    y = (x - center) / std
    if weight is not None:
        y = y * weight
    return y if bias is None else y + bias, center, std


@in_float32
def rescale(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    return x * scale + shift
