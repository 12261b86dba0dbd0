"""The maximum mean discrepancy, and its default bandwidth."""

import torch
from torch import Tensor

from tsfast.reference.precision import in_float32, widen

MEDIAN_SAMPLES = 2048


def median_distance(*sets: Tensor) -> Tensor:
    """The median distance between all rows, or between `MEDIAN_SAMPLES` evenly spaced ones.

    Where most rows are equal it is the mean distance, and where all are, one.
    """
    samples = torch.cat(sets).detach()
    distances = torch.pdist(widen(samples[:: -(-samples.shape[0] // MEDIAN_SAMPLES)]).contiguous())
    median, mean = distances.median(), distances.mean()
    return torch.where(median != 0, median, torch.where(mean != 0, mean, 1))


@in_float32
def mmd(x: Tensor, y: Tensor, sigma: float | None = None) -> Tensor:
    width = median_distance(x, y) if sigma is None else sigma
    x, y, n, m = x - x[0].detach(), y - x[0].detach(), len(x), len(y)

    def total(a: Tensor, b: Tensor) -> Tensor:
        squares = a.square().sum(1, keepdim=True) + b.square().sum(1) - 2 * a @ b.T
        return (squares / (-2 * width**2)).exp().sum()

    within = (total(x, x) - n) / (n * (n - 1)) + (total(y, y) - m) / (m * (m - 1))
    return within - 2 * total(x, y) / (n * m)
