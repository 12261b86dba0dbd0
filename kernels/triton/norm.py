"""Instance norm, `(x − mean) / std · scale + shift` over time, and its inverse `rescale`.

A program owns a few whole series and walks over time in blocks, so one launch takes the statistics
and applies them. Tensors are read in place, with any strides. scale and shift are `[B, 1, C]`.
Where eps is None the mean is zero and std is one, which gives `rescale`.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .series import Series, Shape, load_steps, read, series_sizes, store_steps
from .sums import in_parts
from .tiles import own_block, span, store, vector

SERIES, STEPS = tl.constexpr(16), tl.constexpr(64)


@triton.jit
def centred(
    x: Series, series: tl.tensor, t: tl.tensor, shape: Shape, origin: tl.tensor, offset: tl.tensor
) -> tl.tensor:
    values = load_steps(x, series, t, shape) - origin[:, None] - offset[:, None]
    return tl.where((t < shape.length)[None, :], values, 0.0)


@triton.jit
def moments(
    x: Series, series: tl.tensor, shape: Shape, eps: float, degrees: float, STEPS: tl.constexpr,
    LAST: tl.constexpr = False,
) -> tl.tuple:  # fmt: skip
    """The mean as origin + offset, and std. From the first step, a large level cancels exactly.

    With LAST, the last step stands in for the mean.
    """
    zero = tl.zeros(series.shape, tl.float32)
    origin, offset, spread = zero, zero, zero + 1
    if eps is not None:
        origin, total, squares = read(x, series, 0, shape), zero, zero
        for start in range(0, shape.length, STEPS):
            total += tl.sum(centred(x, series, span(start, STEPS), shape, origin, zero), 1)
        offset = total / shape.length
        for start in range(0, shape.length, STEPS):
            values = centred(x, series, span(start, STEPS), shape, origin, offset)
            squares += tl.sum(values * values, 1)
        spread = tl.where(series < shape.series, tl.sqrt(squares / degrees + eps), 1.0)
    if LAST:
        origin, offset = read(x, series, shape.length - 1, shape), zero
    return origin, offset, spread


@triton.jit(do_not_specialize=["count"])
def instance_norm_forward_kernel(
    x: Series, scale: Series, shift: Series, y: Series, center: tl.tensor, std: tl.tensor,
    count: tl.tensor, length: tl.tensor, channels: tl.tensor, eps: tl.tensor, degrees: tl.tensor,
    LAST: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), own_block(0, SERIES)
    origin, offset, spread = moments(x, series, shape, eps, degrees, STEPS, LAST)
    store(center, vector(series, count), origin + offset)
    store(std, vector(series, count), spread)
    gain = (1.0 if scale is None else read(scale, series, 0, shape)) / spread
    level = read(shift, series, 0, shape)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        values = centred(x, series, t, shape, origin, offset) * gain[:, None] + level[:, None]
        store_steps(y, series, t, shape, values)


@triton.jit(do_not_specialize=["count"])
def instance_norm_backward_kernel(
    x: Series, scale: Series, dy: Series, dcenter: Series, dstd: Series, dx: Series,
    dscale: tl.tensor, dshift: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor,
    eps: tl.tensor, degrees: tl.tensor, DETACH: tl.constexpr, LAST: tl.constexpr,
) -> None:  # fmt: skip
    """With DETACH the statistics have no gradient, except for a centre that is the LAST step."""
    shape, series = Shape(count, length, channels), own_block(0, SERIES)
    origin, offset, spread = moments(x, series, shape, eps, degrees, STEPS, LAST)
    gain = (1.0 if scale is None else read(scale, series, 0, shape)) / spread
    to_center = read(dcenter, series, 0, shape)
    total, along = tl.zeros_like(spread), tl.zeros_like(spread)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        grad = load_steps(dy, series, t, shape)
        total += tl.sum(grad, 1)
        along += tl.sum(grad * centred(x, series, t, shape, origin, offset), 1)
        if DETACH:
            grad *= gain[:, None]
            if LAST:  # by that step the total is complete
                grad += tl.where(t[None, :] == length - 1, (to_center - total * gain)[:, None], 0.0)
            store_steps(dx, series, t, shape, grad)
    store(dscale, vector(series, count), along / spread)
    store(dshift, vector(series, count), total)
    if not DETACH:
        to_mean = (to_center - total * gain) / length
        to_spread = (read(dstd, series, 0, shape) - along * gain / spread) / (spread * degrees)
        for start in range(0, length, STEPS):
            t = span(start, STEPS)
            grad = load_steps(dy, series, t, shape) * gain[:, None]
            grad += centred(x, series, t, shape, origin, offset) * to_spread[:, None]
            store_steps(dx, series, t, shape, grad + to_mean[:, None])


def launch_over_series(kernel: Any, like: Tensor, **arguments: Any) -> None:
    """For a kernel whose programs each own SERIES whole series of a tensor of this shape."""
    sizes = series_sizes(like)
    launch(kernel, (blocks(sizes["count"], SERIES),), **sizes, **arguments)


def _per_channel(weight: Tensor | None) -> Series | None:
    return None if weight is None else Series(weight, 0, 0, weight.stride(0))


def instance_norm_forward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, y: Tensor, center: Tensor | None, std: Tensor | None,
) -> None:  # fmt: skip
    launch_over_series(
        instance_norm_forward_kernel, x, x=x, scale=_per_channel(weight),
        shift=_per_channel(bias), y=y, center=center, std=std, eps=eps,
        degrees=float(x.shape[1] - unbiased), LAST=subtract_last,
    )  # fmt: skip


def instance_norm_backward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, center: Tensor | None, std: Tensor | None, dy: Tensor,
    dcenter: Tensor | None, dstd: Tensor | None, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None,
) -> None:  # fmt: skip
    with in_parts(len(x), dweight, dbias) as (dscale, dshift):
        launch_over_series(
            instance_norm_backward_kernel, x, x=x, scale=_per_channel(weight), dy=dy,
            dcenter=dcenter, dstd=dstd, dx=dx, dscale=dscale, dshift=dshift, eps=eps,
            degrees=float(x.shape[1] - unbiased), DETACH=detach, LAST=subtract_last,
        )  # fmt: skip


def rescale_forward(x: Tensor, scale: Tensor, shift: Tensor, y: Tensor) -> None:
    kernel = instance_norm_forward_kernel
    launch_over_series(kernel, x, x=x, scale=scale, shift=shift, y=y, LAST=False)


def rescale_backward(
    x: Tensor, scale: Tensor, shift: Tensor, dy: Tensor,
    dx: Tensor | None, dscale: Tensor | None, dshift: Tensor | None,
) -> None:  # fmt: skip
    launch_over_series(
        instance_norm_backward_kernel, dy, x=None if dscale is None else x, scale=scale, dy=dy,
        dx=dx, dscale=dscale, dshift=dshift, DETACH=True, LAST=False,
    )  # fmt: skip
