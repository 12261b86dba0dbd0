"""Instance norm and RevIN."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.host.private import is_traced
from tsfast.ops.core import checks
from tsfast.ops.core.children import parameters_of
from tsfast.ops.core.layout import dense_like, per_series
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Saved, Strided, primitive
from tsfast.ops.core.transient import KeepsResults
from tsfast.reference.norm import masked_norm
from tsfast.reference.precision import HALVES, promoted


def _definition(
    x: Tensor, weight: Any, bias: Any, eps: float, unbiased: bool, detach: bool, subtract_last: bool
) -> tuple[Tensor, Tensor, Tensor]:
    if detach:
        return reference.reversible_norm(x, weight, bias, eps, subtract_last)
    return reference.instance_norm(x, eps, unbiased)


@primitive(_definition)
def _instance_norm(
    x: Strided[Tensor],
    weight: Tensor | None,
    bias: Tensor | None,
    eps: float,
    unbiased: bool,
    detach: bool,
    subtract_last: bool,
) -> tuple[Tensor, Saved[Tensor], Saved[Tensor]]:
    return torch.empty_like(x), per_series(x), per_series(x)


@primitive(reference.rescale)
def _rescale(x: Strided[Tensor], scale: Tensor, shift: Tensor, dense: Layout[bool]) -> Tensor:
    dtype = promoted(x, scale, shift)
    return dense_like(x, dtype) if dense else torch.empty_like(x, dtype=dtype)


def check_norm(x: Tensor, eps: float, unbiased: bool) -> None:
    checks.series("x", x)
    checks.non_negative("eps", eps)
    if unbiased and x.shape[1] < 2:
        raise ValueError("x has one step, and the unbiased variance needs at least two")


@planned(reference.instance_norm)
def instance_norm(
    x: Tensor, eps: float = 1e-5, unbiased: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Standardises each series over time: `y = (x - mean) / std`, `std = sqrt(var + eps)`.

    Takes x `[B, L, C]`. Returns y `[B, L, C]` and mean and std `[B, 1, C]`, none detached.
    """
    check_norm(x, eps, unbiased)
    y, mean, std = _instance_norm(select(x), x, None, None, eps, unbiased, False, False)
    return y, mean.to(x.dtype), std.to(x.dtype)


@planned(reference.reversible_norm)
def reversible_norm(
    x: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    subtract_last: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """RevIN's norm: `y = (x - center) / std · weight + bias`, with mean and std detached.

    Takes x `[B, L, C]`, and weight and bias `[C]`. Returns y, and center and std `[B, 1, C]`.
    The centre is the mean, or with `subtract_last` the last step, which keeps its gradient.
    """
    check_norm(x, eps, False)
    checks.optional("weight", weight, [x.shape[2]], x)
    checks.optional("bias", bias, [x.shape[2]], x)
    y, center, std = _instance_norm(select(x), x, weight, bias, eps, False, True, subtract_last)
    if y.requires_grad:
        center = center if subtract_last and x.requires_grad else center.detach()
        std = std.detach()
    return y, center.to(x.dtype), std.to(x.dtype)


@planned(reference.rescale)
def rescale(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """Undoes a norm: `x · scale + shift`, for x `[B, H, C]`, and scale and shift `[B, 1, C]`.

    The result is contiguous, so this also does the transpose that follows a head over time.
    """
    return rescale_in_layout(x, scale, shift, True)


@planned()
def rescale_in_layout(x: Tensor, scale: Tensor, shift: Tensor, dense: bool = False) -> Tensor:
    """`rescale` with the result laid out as x is, as by torch's own arithmetic, or else dense."""
    checks.series("x", x)
    batch, _, channels = x.shape
    checks.real("scale", scale, [batch, 1, channels], x)
    checks.real("shift", shift, [batch, 1, channels], x)
    fewest = 0 if is_traced() or not x.is_contiguous() else 1 << (14 if batch > 1 else 20)
    return _rescale(select(x, fewest=fewest), x, scale, shift, dense)


def undoing_affine(
    scale: Tensor, shift: Tensor, weight: Tensor, bias: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """The scale and shift that also undo the weight and bias of a RevIN layer."""
    scale = scale / (weight + eps * eps)
    return scale, shift - bias * scale


@planned()
def _denormalize(
    y: Tensor, scale: Tensor, shift: Tensor, weight: Tensor | None, bias: Tensor, eps: float
) -> Tensor:
    if weight is not None:
        scale, shift = undoing_affine(scale, shift, weight, bias, eps)
    return rescale(y if y.dtype in HALVES else y.to(scale.dtype), scale, shift)


def _observed(mask: Tensor, x: Tensor) -> Tensor:
    checks.tensor("mask", mask, None, x)
    full = mask[..., None] if mask.dim() == x.dim() - 1 else mask
    sizes = zip(full.shape, x.shape, strict=False)
    if full.dim() != x.dim() or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(f"mask has shape {list(mask.shape)}, but x has {list(x.shape)}")
    return (full != 0).expand_as(x)


class RevIN(KeepsResults):
    """Reversible instance norm (Kim et al., 2022): `layer(x, "norm")`, `layer(y, "denorm")`.

    Takes `[B, ..., C]`. Constructor, attributes and checkpoint keys are those of the usual layer.

    In "norm", only the values where `mask` is true or nonzero count in the statistics. It has as
    many axes as x, or lacks the last. The other values are normalised too, and a NaN or an infinity
    among them is read as the centre.

    Examples:
        >>> norm, x = ops.RevIN(7), torch.randn(8, 96, 7)
        >>> x[:, :10] = torch.nan
        >>> forecast = norm(norm(x, "norm", mask=~x.isnan())[:, -24:], "denorm")
    """

    results = ("last",)
    stdev: Tensor
    mean: Tensor
    last: Tensor

    def __init__(
        self, num_features: int, eps: float = 1e-5, affine: bool = True, subtract_last: bool = False
    ) -> None:
        super().__init__()
        checks.positive(num_features=num_features)
        checks.non_negative("eps", eps)
        self.num_features, self.eps = num_features, eps
        self.affine, self.subtract_last = affine, subtract_last
        if affine:
            self.affine_weight = nn.Parameter(torch.ones(num_features))
            self.affine_bias = nn.Parameter(torch.zeros(num_features))

    def forward(self, x: Tensor, mode: str, mask: Tensor | None = None) -> Tensor:
        checks.choice("mode", mode, ("norm", "denorm"))
        checks.real("x", x)
        series = x.flatten(1, -2) if x.dim() > 3 else x
        checks.series("x", series, channels=self.num_features if self.affine else "channels")
        if mode == "denorm":
            y = self._denorm(series)
        else:
            y = self._norm(series, None if mask is None else _observed(mask, x).reshape_as(series))
        return y.reshape(x.shape) if x.dim() > 3 else y

    def _norm(self, x: Tensor, observed: Tensor | None) -> Tensor:
        options: Any = *self._affine(), self.eps, bool(self.subtract_last)
        y, center, std = (
            reversible_norm(x, *options) if observed is None else masked_norm(x, observed, *options)
        )
        self.store(stdev=std, **{"last" if self.subtract_last else "mean": center})
        return y

    def _denorm(self, y: Tensor) -> Tensor:
        if not hasattr(self, "stdev"):
            raise RuntimeError('RevIN has no statistics yet: call layer(x, "norm") before "denorm"')
        shift = self.last if self.subtract_last else self.mean
        weight, bias = self._affine()
        return _denormalize(y, self.stdev, shift, weight, bias, self.eps)

    def _affine(self) -> Any:
        return parameters_of(self, "affine_weight", "affine_bias") if self.affine else (None, None)

    def extra_repr(self) -> str:
        return f"{self.num_features}, affine={self.affine}, subtract_last={self.subtract_last}"
