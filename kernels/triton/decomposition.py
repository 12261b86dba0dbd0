"""Series decomposition into a moving average and the rest.

A program owns a few whole series, and keeps a running sum in float64, so the cost does not depend
on the window. That sum sees zeros outside the series. The repeated ends are added to it apart.
"""

import triton
import triton.language as tl
from torch import Tensor

from .norm import SERIES, STEPS, launch_over_series
from .series import Series, Shape, load_steps, read, store_steps
from .tiles import own_block, span


@triton.jit
def difference(x: Series, less: Series, series: tl.tensor, t: tl.tensor, shape: Shape) -> tl.tensor:
    return (load_steps(x, series, t, shape) - load_steps(less, series, t, shape)).to(tl.float64)


@triton.jit(do_not_specialize=["count"])
def series_decompose_kernel(
    x: Series, less: Series, rest: Series, trend: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, window: tl.tensor, ADJOINT: tl.constexpr,
) -> None:  # fmt: skip
    """`trend = A(x - less)` and `rest = x - trend`, for the moving average A or its adjoint."""
    shape, series = Shape(count, length, channels), own_block(0, SERIES)
    before, after, carry = window // 2, (window - 1) // 2, tl.zeros([SERIES], tl.float64)
    if ADJOINT:  # the ends gather what their copies in the padding get
        before, after, first, last = after, before, carry, carry
    else:
        first, last = read(x, series, 0, shape), read(x, series, length - 1, shape)
    for start in range(0, tl.minimum(after, length), STEPS):
        t = span(start, STEPS)
        head = difference(x, less, series, tl.where(t < after, t, -1), shape)
        carry += tl.sum(head, 1)
        if ADJOINT:
            tail = difference(x, less, series, tl.where(t < before, length - 1 - t, -1), shape)
            first += tl.sum(head * (after - t)[None, :], 1)
            last += tl.sum(tail * (before - t)[None, :], 1)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        change = difference(x, less, series, t + after, shape)
        change -= difference(x, less, series, t - before - 1, shape)
        total = carry[:, None] + tl.cumsum(change, 1)
        carry += tl.sum(change, 1)
        firsts = t == 0 if ADJOINT else tl.maximum(before - t, 0)
        lasts = t == length - 1 if ADJOINT else tl.maximum(t + after - length + 1, 0)
        total += first[:, None] * firsts[None, :].to(tl.float64)
        total += last[:, None] * lasts[None, :].to(tl.float64)
        store_steps(trend, series, t, shape, (total / window).to(tl.float32))
        remainder = load_steps(x, series, t, shape) - total / window
        store_steps(rest, series, t, shape, remainder.to(tl.float32))


def series_decompose_forward(x: Tensor, window: int, seasonal: Tensor, trend: Tensor) -> None:
    launch_over_series(
        series_decompose_kernel, x, x=x, rest=seasonal, trend=trend, window=window, ADJOINT=False
    )


def series_decompose_backward(
    x: Tensor, window: int, dseasonal: Tensor, dtrend: Tensor | None, dx: Tensor
) -> None:
    launch_over_series(
        series_decompose_kernel, x, x=dseasonal, less=dtrend, rest=dx, window=window, ADJOINT=True
    )
