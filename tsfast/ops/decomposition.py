"""Seasonal and trend parts."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks, layout
from tsfast.ops.core.children import fusable
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Strided, primitive


@primitive(reference.series_decompose)
def _series_decompose(
    x: Strided[Tensor], kernel_size: int, time_last: Layout[bool]
) -> tuple[Tensor, Tensor]:
    seasonal = layout.time_last(x, *x.shape) if time_last else torch.empty_like(x)
    return seasonal, torch.empty_like(seasonal)


@planned(reference.series_decompose)
def series_decompose(x: Tensor, kernel_size: int, time_last: bool = False) -> tuple[Tensor, Tensor]:
    """Returns `(x - trend, trend)`, where trend is the moving average of x `[B, L, C]`.

    The ends are replicate-padded. An even window reaches one step further back than forward.
    With `time_last` the kernels make time contiguous in both parts, for a layer over time.
    """
    checks.series("x", x)
    checks.positive(kernel_size=kernel_size)
    return _series_decompose(select(x), x, kernel_size, bool(time_last))


@fusable
class SeriesDecomposition(nn.Module):
    """`series_decompose` as a layer: `seasonal, trend = layer(x)`.

    Examples:
        >>> x = torch.randn(32, 96, 7)
        >>> seasonal, trend = ops.SeriesDecomposition(kernel_size=25)(x)
        >>> torch.allclose(seasonal + trend, x, atol=1e-5)
        True
    """

    def __init__(self, kernel_size: int) -> None:
        super().__init__()
        checks.positive(kernel_size=kernel_size)
        self.kernel_size = kernel_size

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return series_decompose(x, self.kernel_size)

    def extra_repr(self) -> str:
        return str(self.kernel_size)
