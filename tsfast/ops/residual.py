"""What closes each half of a post-norm Transformer layer."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped, fusable, parameters_of
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Seed, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.residual_batch import residual_batch_norm, track
from tsfast.ops.transpose import for_kernel
from tsfast.reference.precision import autocasting, promoted
from tsfast.reference.residual import rms_norm as rms_norm_definition


def _definition(x: Tensor, update: Any, weight: Tensor, bias: Any, p: float, eps: float) -> Tensor:
    if bias is None:
        return rms_norm_definition(x, weight, eps)
    return reference.residual_norm(x, update, weight, bias, p, eps)


@primitive(_definition)
def _residual_norm(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor | None, seed: Seed, p: float,
    eps: float, dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    """Without a bias it is the RMS norm."""
    return dense_like(x, dtype)


@planned(reference.residual_norm)
def residual_norm(
    x: Tensor,
    update: Tensor | None,
    weight: Tensor,
    bias: Tensor,
    p: float = 0.0,
    eps: float = 1e-5,
) -> Tensor:
    """`layer_norm(x + dropout(update, p))`, for x and update `[..., D]`, weight and bias `[D]`.

    Without an update it is the layer norm alone, as a pre-norm layer begins.
    """
    checks.residual(x, update, weight, bias, p, eps)
    update, seed = for_kernel(update), None if update is None else draw_seed(x, p)
    dtype = torch.float32 if not x.is_cpu and autocasting(x) else promoted(x, update)  # as torch's
    return _residual_norm(select(x), for_kernel(x), update, weight, bias, seed, p, eps, dtype)


@planned()
def rms_norm(x: Tensor, weight: Tensor, eps: float, dtype: torch.dtype) -> Tensor:
    """`x / √(mean(x²) + eps) · weight` over the last axis, for `accelerate`'s rule."""
    y = _residual_norm(select(x), for_kernel(x), None, weight, None, None, 0.0, eps, dtype)
    return y.to(dtype)


@fusable
class ResidualNorm(Drops):
    """`residual_norm` as `layer(x, update)`, with the checkpoint keys of `nn.LayerNorm`.

    Examples:
        >>> x, update = torch.randn(2, 8, 12, 16)
        >>> ops.ResidualNorm(16, dropout=0.1)(x, update).shape
        torch.Size([8, 12, 16])
    """

    def __init__(self, dim: int, dropout: float = 0.0, eps: float = 1e-5) -> None:
        super().__init__()
        checks.positive(dim=dim)
        self.weight, self.bias = nn.Parameter(torch.ones(dim)), nn.Parameter(torch.zeros(dim))
        self.dropout, self.eps = dropout, eps

    def forward(self, x: Tensor, update: Tensor) -> Tensor:
        if fused := self.fused():
            return residual_norm(x, update, *fused)
        return residual_norm(x, self.drop(update), self.weight, self.bias, 0.0, self.eps)

    def fused(self) -> tuple[Any, ...] | None:
        """What `residual_norm` takes after x and update, or None if the dropout is modified."""
        p = self.rate()
        return None if p is None else (*parameters_of(self, "weight", "bias"), p, self.eps)


class _AddsFirst(Drops):
    """Makes a batch norm `layer(x, update)`."""

    def forward(self, x: Tensor, update: Tensor) -> Tensor:
        total = x + dropped(self.drop, update)
        return super().forward(total.flatten(0, -2)).view(x.shape)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("drop", "dropout"):
            _watch_conversions()
            vars(self.drop)[_OF_RESIDUAL] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _watch_conversions()


@fusable
class ResidualBatchNorm(_AddsFirst, nn.BatchNorm1d):
    """`layer(x, update)` is `nn.BatchNorm1d` over the last axis of `x + dropout(update)`.

    Examples:
        >>> x, update = torch.randn(2, 8, 12, 16)
        >>> ops.ResidualBatchNorm(16, dropout=0.1)(x, update).shape
        torch.Size([8, 12, 16])
    """

    def __init__(self, dim: int, dropout: float = 0.0) -> None:
        super().__init__(dim)
        self.dropout = dropout

    def forward(self, x: Tensor, update: Tensor) -> Tensor:  # type: ignore[override]
        p, momentum, running = self.rate(), self.momentum, (self.running_mean, self.running_var)
        usual = self.training and self.track_running_stats
        if not usual or p is None or momentum is None or select(x) == "reference":
            return super().forward(x, update)
        self.num_batches_tracked.add_(1)  # type: ignore[union-attr]
        y, mean, variance = residual_batch_norm(x, update, self.weight, self.bias, p, self.eps)
        track(running, mean, variance, x.numel() // x.shape[-1], momentum)
        return y

    def fused(self) -> tuple[Any, ...] | None:
        """Weight, bias, mean, variance, rate and eps, where the running statistics are used."""
        if self.training or (p := self.rate()) is None:
            return None
        return self.weight, self.bias, self.running_mean, self.running_var, p, self.eps


class ResidualSyncBatchNorm(_AddsFirst, nn.SyncBatchNorm):  # type: ignore[misc]
    """What `nn.SyncBatchNorm.convert_sync_batchnorm` makes of a `ResidualBatchNorm`."""


_OF_RESIDUAL = "_tsfast_of_residual"


@functools.cache
def _watch_conversions() -> None:
    """The conversion builds a bare `SyncBatchNorm`, which takes one argument, and then hands it
    the old layer's children. That is the only moment at which it can learn of the residual."""

    def adopt(parent: nn.Module, name: str, child: nn.Module | None) -> None:
        if type(parent) is nn.SyncBatchNorm and hasattr(child, _OF_RESIDUAL):
            parent.__class__ = ResidualSyncBatchNorm

    nn.modules.module.register_module_module_registration_hook(adopt)
