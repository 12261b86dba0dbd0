"""Launchers for series decomposition."""

from torch import Tensor

from tsfast.backends.triton.launch import series_size, strided
from tsfast.backends.triton.norm import over_series
from tsfast.kernels import decomposition as kernels


def series_decompose_forward(x: Tensor, window: int, seasonal: Tensor, trend: Tensor) -> None:
    over_series(kernels.decompose, x, strided(seasonal), strided(trend), series_size(x), window)


def series_decompose_backward(
    x: Tensor, window: int, dseasonal: Tensor, dtrend: Tensor | None, dx: Tensor
) -> None:
    over_series(
        kernels.series_decompose_backward,
        dseasonal,
        strided(dtrend),
        strided(dx),
        series_size(x),
        window,
    )
