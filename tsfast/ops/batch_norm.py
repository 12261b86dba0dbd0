"""An activation and a training batch norm, in either order. The kernel is C++."""

import math

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends.selection import has_cpu_kernel
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Scratch, primitive
from tsfast.ops.feed_forward import ACTIVATIONS, Activation
from tsfast.ops.transpose import dense


@primitive(reference.activation_batch_norm)
def _activation_batch_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, activation: Activation,
    activation_first: bool, eps: float,
) -> tuple[Tensor, Scratch, Scratch, Scratch]:  # fmt: skip
    """C++ only."""
    mean, variance, rest = (x.new_empty(x.shape[1], dtype=torch.float32) for _ in range(3))
    return dense_like(x), mean, variance, rest


@planned(reference.activation_batch_norm)
def activation_batch_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, activation: str = "gelu",
    activation_first: bool = True, eps: float = 1e-5,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """`batch_norm(activation(x))` as in training, or `activation(batch_norm(x))`.

    Takes x `[B, C, ...]`, weight and bias `[C]` or None, and one of `activation_dropout`'s
    activations. Returns the result, and without gradients the mean and the biased variance `[C]`
    that the norm used. Backward keeps x alone. On a GPU it is plain PyTorch.
    """
    checks.real("x", x)
    if x.dim() < 3 or 0 in x.shape[1:] or x.numel() == x.shape[1]:
        raise ValueError(
            "x must have shape [batch, channels, length, ...], with more than one value in each "
            f"channel, got {list(x.shape)}"
        )
    checks.optional("weight", weight, [x.shape[1]], x)
    checks.optional("bias", bias, [x.shape[1]], x)
    checks.choice("activation", activation, ACTIVATIONS)
    checks.non_negative("eps", eps)
    if not has_cpu_kernel(x) or not x.numel():
        return reference.activation_batch_norm(x, weight, bias, activation, activation_first, eps)
    rows = dense(x).view(*x.shape[:2], math.prod(x.shape[2:]))
    options = ACTIVATIONS.index(activation), bool(activation_first), eps
    y, mean, variance = _activation_batch_norm("cpu", rows, weight, bias, *options)[:3]
    return y.view(x.shape), mean, variance
