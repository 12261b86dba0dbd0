"""Series decomposition into a moving average and the rest.

A program owns a few whole series, and keeps a running sum in float64, so the cost does not depend
on the window.
"""

from torch import Tensor

import triton
import triton.language as tl

from .norm import launch_over_series
from .series import Series, Shape, load_step, load_steps, store_steps
from .tiles import block_of, span


@triton.jit(do_not_specialize=["count"])
def series_decompose_forward_kernel(
    x: Series, seasonal: Series, trend: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, window: tl.tensor, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    before, after = window // 2, (window - 1) // 2
    carry = load_step(x, series, 0, shape).to(tl.float64) * (before + 1)
    carry += load_step(x, series, length - 1, shape).to(tl.float64) * tl.maximum(after - length, 0)
    for start in range(0, tl.minimum(after, length), STEPS):
        t = span(start, STEPS)
        carry += tl.sum(load_steps(x, series, tl.where(t < after, t, -1), shape).to(tl.float64), 1)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        change = load_steps(x, series, tl.minimum(t + after, length - 1), shape).to(tl.float64)
        change -= load_steps(x, series, tl.maximum(t - before - 1, 0), shape).to(tl.float64)
        average = (carry[:, None] + tl.cumsum(change, 1)) / window
        carry += tl.sum(change, 1)
        store_steps(trend, series, t, shape, average.to(tl.float32))
        rest = load_steps(x, series, t, shape) - average
        store_steps(seasonal, series, t, shape, rest.to(tl.float32))


@triton.jit
def to_average(
    dseasonal: Series, dtrend: Series, series: tl.tensor, t: tl.tensor, shape: Shape
) -> tl.tensor:
    grad = -load_steps(dseasonal, series, t, shape)
    if dtrend is not None:
        grad += load_steps(dtrend, series, t, shape)
    return grad.to(tl.float64)


@triton.jit(do_not_specialize=["count"])
def series_decompose_backward_kernel(
    dseasonal: Series, dtrend: Series, dx: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, window: tl.tensor, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    before, after = window // 2, (window - 1) // 2
    carry = tl.zeros([SERIES], tl.float64)
    first, last = carry, carry  # the two ends also stand for their padding
    for start in range(0, tl.minimum(before, length), STEPS):
        t = span(start, STEPS)
        head = to_average(dseasonal, dtrend, series, tl.where(t < before, t, -1), shape)
        tail = to_average(dseasonal, dtrend, series, tl.where(t < after, length - 1 - t, -1), shape)
        carry += tl.sum(head, 1)
        first += tl.sum(head * (before - t)[None, :], 1)
        last += tl.sum(tail * (after - t)[None, :], 1)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        change = to_average(dseasonal, dtrend, series, t + before, shape)
        change -= to_average(dseasonal, dtrend, series, t - after - 1, shape)
        reach = carry[:, None] + tl.cumsum(change, 1)
        carry += tl.sum(change, 1)
        reach += tl.where((t == 0)[None, :], first[:, None], 0.0)
        reach += tl.where((t == length - 1)[None, :], last[:, None], 0.0)
        grad = load_steps(dseasonal, series, t, shape) + reach / window
        store_steps(dx, series, t, shape, grad.to(tl.float32))


def series_decompose_forward(x: Tensor, window: int, seasonal: Tensor, trend: Tensor) -> None:
    launch_over_series(
        series_decompose_forward_kernel, x, x=x, seasonal=seasonal, trend=trend, window=window
    )


def series_decompose_backward(
    x: Tensor, window: int, dseasonal: Tensor, dtrend: Tensor | None, dx: Tensor
) -> None:
    launch_over_series(
        series_decompose_backward_kernel, x, dseasonal=dseasonal, dtrend=dtrend, dx=dx,
        window=window,
    )  # fmt: skip
