"""The moving average as a running sum in float64, at a cost that does not depend on the window."""

from torch import Tensor

import triton
import triton.language as tl

from .launch import series_size, strided
from .norm import over_series
from .tiles import block_of, kernel, load_step, load_steps, span, store_steps


@kernel
def series_decompose_forward_kernel(
    x: tl.tuple, seasonal: tl.tuple, trend: tl.tuple, size: tl.tuple, window: tl.tensor,
    leading: tl.tensor,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    series, length = block_of(0, SERIES), size[1]
    before, after = window // 2, (window - 1) // 2
    carry = load_step(x, series, 0, size).to(tl.float64) * (before + 1)
    carry += load_step(x, series, length - 1, size).to(tl.float64) * tl.maximum(after - length, 0)
    for start in range(0, tl.minimum(after, length), STEPS):
        t = span(start, STEPS)
        carry += tl.sum(load_steps(x, series, tl.where(t < after, t, -1), size).to(tl.float64), 1)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        change = load_steps(x, series, tl.minimum(t + after, length - 1), size).to(tl.float64)
        change -= load_steps(x, series, tl.maximum(t - before - 1, 0), size).to(tl.float64)
        average = (carry[:, None] + tl.cumsum(change, 1)) / window
        carry += tl.sum(change, 1)
        store_steps(trend, series, t, size, average.to(tl.float32))
        store_steps(
            seasonal, series, t, size, (load_steps(x, series, t, size) - average).to(tl.float32)
        )


@triton.jit
def to_average(
    dseasonal: tl.tuple, dtrend: tl.tuple, series: tl.tensor, t: tl.tensor, size: tl.tuple
) -> tl.tensor:
    grad = -load_steps(dseasonal, series, t, size)
    if dtrend is not None:
        grad += load_steps(dtrend, series, t, size)
    return grad.to(tl.float64)


@kernel
def series_decompose_backward_kernel(
    dseasonal: tl.tuple, dtrend: tl.tuple, dx: tl.tuple, size: tl.tuple, window: tl.tensor,
    leading: tl.tensor,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    series, length = block_of(0, SERIES), size[1]
    before, after = window // 2, (window - 1) // 2
    carry = tl.zeros([SERIES], tl.float64)
    first, last = carry, carry  # the two ends also stand for their padding
    for start in range(0, tl.minimum(before, length), STEPS):
        t = span(start, STEPS)
        head = to_average(dseasonal, dtrend, series, tl.where(t < before, t, -1), size)
        tail = to_average(dseasonal, dtrend, series, tl.where(t < after, length - 1 - t, -1), size)
        carry += tl.sum(head, 1)
        first += tl.sum(head * (before - t)[None, :], 1)
        last += tl.sum(tail * (after - t)[None, :], 1)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        change = to_average(dseasonal, dtrend, series, t + before, size)
        change -= to_average(dseasonal, dtrend, series, t - after - 1, size)
        reach = carry[:, None] + tl.cumsum(change, 1)
        carry += tl.sum(change, 1)
        reach += tl.where((t == 0)[None, :], first[:, None], 0.0)
        reach += tl.where((t == length - 1)[None, :], last[:, None], 0.0)
        grad = load_steps(dseasonal, series, t, size) + reach / window
        store_steps(dx, series, t, size, grad.to(tl.float32))


def series_decompose_forward(x: Tensor, window: int, seasonal: Tensor, trend: Tensor) -> None:
    over_series(
        series_decompose_forward_kernel,
        x,
        strided(seasonal),
        strided(trend),
        series_size(x),
        window,
    )


def series_decompose_backward(
    x: Tensor, window: int, dseasonal: Tensor, dtrend: Tensor | None, dx: Tensor
) -> None:
    over_series(
        series_decompose_backward_kernel,
        dseasonal,
        strided(dtrend),
        strided(dx),
        series_size(x),
        window,
    )
