"""Launchers for instance norm and its inverse."""

from typing import Any

from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch, series_size, strided
from tsfast.kernels import norm as kernels

SERIES, STEPS = 16, 64


def over_series(kernel: Any, x: Tensor, *args: Any, **options: Any) -> None:
    """Launches a kernel whose programs each own SERIES whole series of x, its first argument."""
    grid = (blocks(x.shape[0] * x.shape[2], SERIES),)
    launch(kernel, grid, strided(x), *args, SERIES=SERIES, STEPS=STEPS, **options)


def instance_norm_forward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, y: Tensor, center: Tensor, std: Tensor,
) -> None:  # fmt: skip
    over_series(
        kernels.normalize, x, dense(weight), dense(bias), strided(y), center, std,
        series_size(x), eps, float(x.shape[1] - unbiased), LAST=subtract_last,
    )  # fmt: skip


def instance_norm_backward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, center: Tensor | None, std: Tensor | None, dy: Tensor,
    dcenter: Tensor | None, dstd: Tensor | None, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None,
) -> None:  # fmt: skip
    totals = dweight, dbias
    parts = [None if total is None else x.new_empty(x.shape[0], x.shape[2]) for total in totals]
    over_series(
        kernels.instance_norm_backward, x, dense(weight), *map(strided, (dy, dcenter, dstd, dx)),
        *parts, series_size(x), eps, float(x.shape[1] - unbiased),
        DETACH=detach, LAST=subtract_last,
    )  # fmt: skip
    for total, part in zip(totals, parts, strict=True):
        if total is not None and part is not None:
            total.copy_(part.sum(0))


def rescale_forward(x: Tensor, scale: Tensor, shift: Tensor, y: Tensor) -> None:
    over_series(kernels.rescale, x, strided(scale), strided(shift), strided(y), series_size(x))


def rescale_backward(
    x: Tensor, scale: Tensor, shift: Tensor, dy: Tensor,
    dx: Tensor | None, dscale: Tensor | None, dshift: Tensor | None,
) -> None:  # fmt: skip
    views, read = map(strided, (scale, dy, dx)), dy if dscale is None else x
    over_series(kernels.rescale_backward, read, *views, dscale, dshift, series_size(x))
