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
def masked_norm(
    x: Tensor, observed: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float,
    subtract_last: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """`reversible_norm` with the observed values' statistics, or 0 and 1 if there are none."""
    count, seen = observed.sum(1, keepdim=True), x.where(observed, 0)
    mean = seen.detach().sum(1, keepdim=True) / count.clamp(min=1)
    squares = (seen.detach() - mean).where(observed, 0).square().sum(1, keepdim=True)
    std = torch.sqrt(squares / count + eps).where(count > 0, 1)
    steps = torch.arange(x.shape[1], device=x.device)[:, None]
    center = seen.gather(1, (steps * observed).amax(1, keepdim=True)) if subtract_last else mean
    y = (x - center).where(observed | x.isfinite(), 0) / std
    return y if weight is None or bias is None else y * weight + bias, center, std


def rescale(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    return x * scale + shift
