"""Autoformer's auto-correlation, without a correlation for each channel.

Only the mean over channels is used. It is the wrapped diagonal sums of `q·kᵀ`, or for a long series
one inverse FFT of the summed spectra. The rolls of a short series are one circulant matmul.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.host.private import is_exporting
from tsfast.ops.core import checks
from tsfast.ops.core.opaque import opaque
from tsfast.reference import correlation as plain
from tsfast.reference.precision import in_float32

_LONGEST_BY_MATMULS = 512  # the matmuls are quadratic in the length


def lag_count(length: int, factor: float) -> int:
    return int(factor * math.log(length))


@opaque
@in_float32
def auto_correlation(q: Tensor, k: Tensor, v: Tensor, count: int, shared: bool) -> Tensor:
    """`Σ_i softmax(r)_i · v[(t + lag_i) % L]` over the `count` lags of the largest correlation r.

    Takes q and k `[B, L, D]` and v `[B, L, E]`; k and v are cut or padded with zeros to q's length.
    With `shared` the whole batch takes the same lags.
    """
    checks.series("q", q)
    batch, length, width = q.shape
    checks.real("k", k, [batch, "steps", width], q)
    checks.real("v", v, [batch, k.shape[1], "width"], q)
    if k.shape[1] != length:
        k, v = (F.pad(x, (0, 0, 0, length - x.shape[1])) for x in (k, v))
    is_long = length > min(_LONGEST_BY_MATMULS, 8 * width)
    if (is_long or select(q) == "reference") and batch and not is_exporting():
        return plain.auto_correlation(q, k, v, count, shared)
    steps = torch.arange(length, device=q.device)
    ahead = ((steps[:, None] + steps) % length).expand(batch, -1, -1)
    scores = (k @ q.mT).gather(2, ahead).sum(1) / width
    weights, lags = plain.choose_lags(scores, count, shared)
    by_lag = torch.zeros_like(scores).scatter(1, lags, weights)[:, None].expand(-1, length, -1)
    return by_lag.gather(2, ((steps - steps[:, None]) % length).expand(batch, -1, -1)) @ v


class AutoCorrelation(nn.Module):
    """`layer(q, k, v)` on `[B, L, D]`, with `factor · ln L` lags, and at least one.

    Training picks the lags for the batch, and evaluation for each sample.

    Examples:
        >>> q, k, v = torch.randn(3, 8, 96, 16)
        >>> ops.AutoCorrelation(factor=3)(q, k, v).shape
        torch.Size([8, 96, 16])
    """

    def __init__(self, factor: float = 1) -> None:
        super().__init__()
        checks.non_negative("factor", factor)
        self.factor = factor

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        checks.series("q", q)
        count = min(q.shape[1], max(1, lag_count(q.shape[1], self.factor)))
        return auto_correlation(q, k, v, count, self.training)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"
