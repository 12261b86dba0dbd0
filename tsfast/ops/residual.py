"""What closes each half of a post-norm Transformer layer."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops import checks
from tsfast.ops.dropout import draw_seed, dropout
from tsfast.ops.layout import dense_like
from tsfast.ops.primitive import primitive
from tsfast.reference.precision import in_float32


@primitive(constants=1)
def _add_norm(
    x: Tensor, update: Tensor, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float,
) -> Tensor:  # fmt: skip
    return dense_like(x)


@in_float32
def residual_norm(
    x: Tensor, update: Tensor, weight: Tensor, bias: Tensor, p: float = 0.0, eps: float = 1e-5
) -> Tensor:
    """`layer_norm(x + dropout(update, p))`, for x and update `[..., D]`, weight and bias `[D]`."""
    width = checks.features("x", x)
    checks.real("update", update, x.shape, x)
    checks.real("weight", weight, (width,), x)
    checks.real("bias", bias, (width,), x)
    checks.fraction("p", p)
    checks.non_negative("eps", eps)
    backend = select(x)
    if backend == "reference":
        return reference.residual_norm(x, update, weight, bias, p, eps)
    return _add_norm(backend, x, update, weight, bias, draw_seed(x, p), p, eps)


class ResidualNorm(nn.Module):
    """`residual_norm` as `layer(x, update)`, with the checkpoint keys of `nn.LayerNorm`."""

    def __init__(self, dim: int, dropout: float = 0.0, eps: float = 1e-5) -> None:
        super().__init__()
        checks.positive(dim=dim)
        checks.fraction("dropout", dropout)
        self.weight, self.bias = nn.Parameter(torch.ones(dim)), nn.Parameter(torch.zeros(dim))
        self.dropout, self.eps = dropout, eps

    def forward(self, x: Tensor, update: Tensor) -> Tensor:
        p = self.dropout if self.training else 0.0
        return residual_norm(x, update, self.weight, self.bias, p, self.eps)


class ResidualBatchNorm(nn.BatchNorm1d):
    """`layer(x, update)` is `nn.BatchNorm1d` over the last axis of `x + dropout(update)`."""

    def __init__(self, dim: int, dropout: float = 0.0) -> None:
        super().__init__(dim)
        checks.fraction("dropout", dropout)
        self.dropout = dropout

    def forward(self, x: Tensor, update: Tensor) -> Tensor:  # type: ignore[override]
        total = x + dropout(update, self.dropout, self.training)
        return super().forward(total.flatten(0, -2)).view(x.shape)
