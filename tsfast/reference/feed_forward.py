"""The two-layer perceptron."""

import torch.nn.functional as F
from torch import Tensor

from tsfast.reference.dropout import dropout
from tsfast.reference.precision import in_float32


@in_float32
def activation_dropout(x: Tensor, activation: str = "gelu", p: float = 0.0) -> Tensor:
    return dropout(F.gelu(x) if activation == "gelu" else F.relu(x), p)


def feed_forward(
    x: Tensor,
    w1: Tensor,
    b1: Tensor,
    w2: Tensor,
    b2: Tensor,
    activation: str = "gelu",
    p: float = 0.0,
) -> Tensor:
    return F.linear(activation_dropout(F.linear(x, w1, b1), activation, p), w2, b2)
