"""Seasonal and trend parts."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops import checks, layout
from tsfast.ops.primitive import primitive
from tsfast.reference.precision import in_float32


@primitive(differentiable=2, same_layout=1)
def _decompose(x: Tensor, kernel_size: int) -> tuple[Tensor, Tensor]:
    return torch.empty_like(x), torch.empty_like(x)


@primitive(differentiable=2, same_layout=1, kernels_of=_decompose)
def _decompose_dense_trend(x: Tensor, kernel_size: int) -> tuple[Tensor, Tensor]:
    return torch.empty_like(x), layout.dense_like(x)


@primitive(differentiable=2, same_layout=1, kernels_of=_decompose)
def _decompose_time_last_trend(x: Tensor, kernel_size: int) -> tuple[Tensor, Tensor]:
    return torch.empty_like(x), layout.time_last(x, *x.shape)


@primitive(differentiable=2, same_layout=1, kernels_of=_decompose)
def _decompose_time_last(x: Tensor, kernel_size: int) -> tuple[Tensor, Tensor]:
    return layout.time_last(x, *x.shape), layout.time_last(x, *x.shape)


def decompose_as_pooling(x: Tensor, kernel_size: int, time_last: bool) -> tuple[Tensor, Tensor]:
    """`series_decompose` on the kernels, with the trend in a layout that pooling gives."""
    checks.series("x", x)
    checks.positive(kernel_size=kernel_size)
    kernel = _decompose_time_last_trend if time_last else _decompose_dense_trend
    return kernel(select(x), x, kernel_size)


@in_float32
def series_decompose(x: Tensor, kernel_size: int, time_last: bool = False) -> tuple[Tensor, Tensor]:
    """Returns `(x - trend, trend)`, where trend is the moving average of x `[B, L, C]`.

    The ends are replicate-padded. An even window reaches one step further back than forward.
    With `time_last` the kernels make time contiguous in both parts, for a layer over time.
    """
    checks.series("x", x)
    checks.positive(kernel_size=kernel_size)
    backend = select(x)
    if backend == "reference":
        return reference.series_decompose(x, kernel_size)
    return (_decompose_time_last if time_last else _decompose)(backend, x, kernel_size)


class SeriesDecomposition(nn.Module):
    """`series_decompose` as a layer: `seasonal, trend = layer(x)`."""

    def __init__(self, kernel_size: int) -> None:
        super().__init__()
        checks.positive(kernel_size=kernel_size)
        self.kernel_size = kernel_size

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return series_decompose(x, self.kernel_size)

    def extra_repr(self) -> str:
        return str(self.kernel_size)
