"""An activation and a training batch norm, in either order."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.feed_forward import ACTIVATIONS
from tsfast.reference.precision import widen


def normalized(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, activation: str = "gelu",
    activation_first: bool = True, eps: float = 1e-5,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The result, and what the norm reads."""
    x = ACTIVATIONS[activation](x) if activation_first else x
    y = F.batch_norm(x, None, None, weight, bias, True, eps=eps)
    return y if activation_first else ACTIVATIONS[activation](y), x


def activation_batch_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, activation: str = "gelu",
    activation_first: bool = True, eps: float = 1e-5,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    y, read = normalized(widen(x), widen(weight), widen(bias), activation, activation_first, eps)
    channels = read.detach().transpose(0, 1).flatten(1)
    mean = channels.mean(1)
    return y.to(x.dtype), mean, (channels - mean[:, None]).square().mean(1)
