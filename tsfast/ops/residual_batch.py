"""A residual with dropout, alone or under a batch norm."""

from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.host.private import is_traced
from tsfast.ops.core import checks
from tsfast.ops.core.layout import dense_like
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Addend, Layout, Linear, Scratch, Seed, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.transpose import for_kernel
from tsfast.reference.precision import promoted


def _sum(x: Tensor | None, update: Tensor, p: float) -> Tensor:
    return (0 if x is None else x) + reference.dropout(update, p)


def _same_mask(*args: Any) -> Tensor:
    *rest, dtype, update_dtype = args
    return _residual_dropout(*rest, update_dtype, dtype)


@primitive(_sum, adjoint=_same_mask)
def _residual_dropout(
    update: Linear[Tensor], seed: Seed, x: Addend[Tensor | None], p: float,
    dtype: Layout[torch.dtype], update_dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    return dense_like(update, dtype)


@planned(reference.residual_dropout)
def residual_dropout(x: Tensor, update: Tensor, p: float) -> Tensor:
    """`x + dropout(update, p)` in one pass, as a pre-norm layer ends."""
    checks.real("x", x)
    checks.real("update", update, x.shape, x)
    checks.fraction("p", p)
    inputs = for_kernel(update), draw_seed(x, p), for_kernel(x)
    return _residual_dropout(select(x), *inputs, p, promoted(x, update), update.dtype)


@primitive(reference.residual_batch_norm)
def _residual_batch_norm(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Seed, p: float, eps: float
) -> tuple[Tensor, Scratch, Scratch, Scratch]:
    y = dense_like(x, promoted(x, update))
    total = y.new_empty(0, x.shape[-1]) if update is None else dense_like(y)
    return y, dense_like(weight, torch.float32), dense_like(weight, torch.float32), total


@planned(reference.residual_batch_norm)
def residual_batch_norm(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, p: float = 0.0,
    eps: float = 1e-5,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """A training batch norm of `x + dropout(update, p)`, whose channels are the last axis.

    Takes x and update `[..., D]`, and weight and bias `[D]`. Returns the result, and without
    gradients the batch's mean and biased variance `[D]`.
    """
    width = checks.residual(x, update, weight, bias, p, eps)
    if x.numel() == width:
        raise ValueError(f"x has shape {list(x.shape)}, and a batch norm needs more than one row")
    update, seed = for_kernel(update), None if update is None else draw_seed(x, p)
    return _residual_batch_norm(select(x), for_kernel(x), update, weight, bias, seed, p, eps)[:3]


def track(running: Any, mean: Tensor, variance: Tensor, count: int, momentum: float) -> None:
    """Moves a running mean and variance towards those of `count` values."""
    if running[0] is not None and running[1] is not None and count:
        for old, new in ((running[0], mean), (running[1], variance * (count / (count - 1)))):
            # As in torch, the version stays: an earlier call may have saved them for backward.
            (old if is_traced() else old.data).lerp_(new.to(old.dtype), momentum)
