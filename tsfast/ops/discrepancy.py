"""The maximum mean discrepancy between two sets of samples."""

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Constant, primitive
from tsfast.reference.discrepancy import median_distance

_WIDEST_ON_A_GPU = 64


@primitive(reference.mmd)
def _mmd(x: Tensor, y: Tensor, sigma: Constant[Tensor]) -> Tensor:
    return x.new_empty((), dtype=torch.float32)


@planned(reference.mmd)
def mmd(x: Tensor, y: Tensor, sigma: float | None = None) -> Tensor:
    """The unbiased squared MMD of x `[n, d]` and y `[m, d]`, with kernel `exp(-‖a - b‖² / 2σ²)`.

    Memory is linear in n + m. Being unbiased, the result can be slightly negative. The default
    sigma is the median distance of the pooled samples (of 2,048 evenly spaced ones if there are
    more), and has no gradient.
    """
    checks.real("x", x, ["samples", "width"])
    checks.real("y", y, ["samples", x.shape[1]], x)
    for name, value in (("x", x), ("y", y)):
        if value.shape[0] < 2 or value.shape[1] == 0:
            raise ValueError(f"{name} needs at least two samples, got shape {list(value.shape)}")
    if sigma is not None and not sigma > 0:
        raise ValueError(f"sigma must be positive, got {sigma}")
    backend = select(x)
    # The Triton backward finds the distances again for each 16 columns, and loses to cuBLAS.
    if backend == "reference" or (backend == "triton" and x.shape[1] > _WIDEST_ON_A_GPU):
        return reference.mmd(x, y, sigma)
    if sigma is None:
        return _mmd(backend, x, y, median_distance(x, y))
    return _mmd(backend, x, y, x.new_empty((), dtype=torch.float32).fill_(sigma))
