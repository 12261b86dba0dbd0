"""The two-layer MLP."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_callers_dtype

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": F.relu,
    "gelu": F.gelu,
    "gelu_tanh": functools.partial(F.gelu, approximate="tanh"),
    "silu": F.silu,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "leaky_relu": F.leaky_relu,
    "elu": F.elu,
    "identity": lambda x: x,
}


def activation_dropout(x: Tensor, activation: str = "gelu", p: float = 0.0) -> Tensor:
    return dropout(ACTIVATIONS[activation](x), p)


def gated_activation(gate: Tensor, up: Tensor, activation: str = "silu", p: float = 0.0) -> Tensor:
    return dropout(ACTIVATIONS[activation](gate) * up, p)


@in_callers_dtype
def feed_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None,
    activation: str = "gelu", p: float = 0.0, axis: int = -1, w_gate: Tensor | None = None,
) -> Tensor:  # fmt: skip
    x = x.movedim(axis, -1)
    if w_gate is None:
        hidden = activation_dropout(F.linear(x, w1, b1), activation, p)
    else:
        hidden = gated_activation(F.linear(x, w_gate), F.linear(x, w1, b1), activation, p)
    return F.linear(hidden, w2, b2).movedim(-1, axis)
