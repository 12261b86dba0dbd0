"""Instance norm, `(x − mean) / std` over time, and its inverse `rescale`.

A program owns a few whole series and walks over time in blocks, so one launch takes the statistics
and applies them. Tensors are read in place, with any strides.
"""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .series import Series, Shape, load_step, load_steps, series_sizes, store_steps
from .sums import in_parts
from .tiles import block_of, load_vector, span

SERIES, STEPS = 16, 64


@triton.jit
def centred(
    x: Series, series: tl.tensor, t: tl.tensor, shape: Shape, origin: tl.tensor, offset: tl.tensor
) -> tl.tensor:
    values = load_steps(x, series, t, shape) - origin[:, None] - offset[:, None]
    return tl.where((t < shape.length)[None, :], values, 0.0)


@triton.jit
def moments(
    x: Series, series: tl.tensor, shape: Shape, eps: float, degrees: float, STEPS: tl.constexpr
) -> tl.tuple:
    """The mean as origin + offset, and std. From the first step, a large level cancels exactly."""
    origin = load_step(x, series, 0, shape)
    zero = tl.zeros_like(origin)
    total, squares = zero, zero
    for start in range(0, shape.length, STEPS):
        total += tl.sum(centred(x, series, span(start, STEPS), shape, origin, zero), 1)
    offset = total / shape.length
    for start in range(0, shape.length, STEPS):
        values = centred(x, series, span(start, STEPS), shape, origin, offset)
        squares += tl.sum(values * values, 1)
    return origin, offset, tl.where(series < shape.series, tl.sqrt(squares / degrees + eps), 1.0)


@triton.jit(do_not_specialize=["count"])
def instance_norm_forward_kernel(
    x: Series, weight: tl.tensor, bias: tl.tensor, y: Series, center: tl.tensor, std: tl.tensor,
    count: tl.tensor, length: tl.tensor, channels: tl.tensor, eps: float, degrees: float,
    LAST: tl.constexpr, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    origin, offset, spread = moments(x, series, shape, eps, degrees, STEPS)
    if LAST:
        origin, offset = load_step(x, series, length - 1, shape), tl.zeros_like(offset)
    tl.store(center + series, origin + offset, series < count)
    tl.store(std + series, spread, series < count)
    scale = 1 / spread
    if weight is not None:
        scale *= load_vector(weight, series % channels, channels)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        values = centred(x, series, t, shape, origin, offset) * scale[:, None]
        if bias is not None:
            values += load_vector(bias, series % channels, channels)[:, None]
        store_steps(y, series, t, shape, values)


@triton.jit(do_not_specialize=["count"])
def instance_norm_backward_kernel(
    x: Series, weight: tl.tensor, dy: Series, dcenter: Series, dstd: Series, dx: Series,
    dweight: tl.tensor, dbias: tl.tensor, count: tl.tensor, length: tl.tensor, channels: tl.tensor,
    eps: float, degrees: float,
    DETACH: tl.constexpr, LAST: tl.constexpr, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """dweight and dbias get one value per series, which the launcher sums over the batch."""
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    origin, offset, spread = moments(x, series, shape, eps, degrees, STEPS)
    if LAST:
        origin, offset = load_step(x, series, length - 1, shape), tl.zeros_like(offset)
    total, along = tl.zeros_like(origin), tl.zeros_like(origin)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        grad = load_steps(dy, series, t, shape)
        total += tl.sum(grad, 1)
        along += tl.sum(grad * centred(x, series, t, shape, origin, offset), 1)
    if dweight is not None:
        tl.store(dweight + series, along / spread, series < count)
    if dbias is not None:
        tl.store(dbias + series, total, series < count)
    if dx is not None:
        scale = 1 / spread
        if weight is not None:
            scale *= load_vector(weight, series % channels, channels)
        to_center, to_spread = -total * scale, -along * scale / spread
        if dcenter is not None:
            to_center += load_step(dcenter, series, 0, shape)
        if dstd is not None:
            to_spread += load_step(dstd, series, 0, shape)
        to_spread /= spread * degrees
        for start in range(0, length, STEPS):
            t = span(start, STEPS)
            grad = load_steps(dy, series, t, shape) * scale[:, None]
            if LAST:
                grad += tl.where((t == length - 1)[None, :], to_center[:, None], 0.0)
            if not DETACH:
                grad += centred(x, series, t, shape, origin, offset) * to_spread[:, None]
                grad += to_center[:, None] / length
            store_steps(dx, series, t, shape, grad)


@triton.jit(do_not_specialize=["count"])
def rescale_forward_kernel(
    x: Series, scale: Series, shift: Series, y: Series, count: tl.tensor, length: tl.tensor,
    channels: tl.tensor, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    factor, offset = load_step(scale, series, 0, shape), load_step(shift, series, 0, shape)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        values = load_steps(x, series, t, shape) * factor[:, None] + offset[:, None]
        store_steps(y, series, t, shape, values)


@triton.jit(do_not_specialize=["count"])
def rescale_backward_kernel(
    x: Series, scale: Series, dy: Series, dx: Series, dscale: tl.tensor, dshift: tl.tensor,
    count: tl.tensor, length: tl.tensor, channels: tl.tensor,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    shape, series = Shape(count, length, channels), block_of(0, SERIES)
    factor = load_step(scale, series, 0, shape)
    total, along = tl.zeros_like(factor), tl.zeros_like(factor)
    for start in range(0, length, STEPS):
        t = span(start, STEPS)
        grad = load_steps(dy, series, t, shape)
        total += tl.sum(grad, 1)
        if dscale is not None:
            along += tl.sum(grad * load_steps(x, series, t, shape), 1)
        if dx is not None:
            store_steps(dx, series, t, shape, grad * factor[:, None])
    if dscale is not None:
        tl.store(dscale + series, along, series < count)
    if dshift is not None:
        tl.store(dshift + series, total, series < count)


def launch_over_series(kernel: Any, like: Tensor, **arguments: Any) -> None:
    """For a kernel whose programs each own SERIES whole series of a tensor of this shape."""
    sizes = series_sizes(like)
    grid = (blocks(sizes["count"], SERIES),)
    launch(kernel, grid, **sizes, SERIES=SERIES, STEPS=STEPS, **arguments)


def instance_norm_forward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, y: Tensor, center: Tensor, std: Tensor,
) -> None:  # fmt: skip
    launch_over_series(
        instance_norm_forward_kernel, x, x=x, weight=weight, bias=bias, y=y, center=center, std=std,
        eps=eps, degrees=float(x.shape[1] - unbiased), LAST=subtract_last,
    )  # fmt: skip


def instance_norm_backward(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float, unbiased: bool,
    detach: bool, subtract_last: bool, center: Tensor | None, std: Tensor | None, dy: Tensor,
    dcenter: Tensor | None, dstd: Tensor | None, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None,
) -> None:  # fmt: skip
    with in_parts(len(x), dweight, dbias) as (dweight, dbias):
        launch_over_series(
            instance_norm_backward_kernel, x, x=x, weight=weight, dy=dy, dcenter=dcenter, dstd=dstd,
            dx=dx, dweight=dweight, dbias=dbias, eps=eps, degrees=float(x.shape[1] - unbiased),
            DETACH=detach, LAST=subtract_last,
        )  # fmt: skip


def rescale_forward(x: Tensor, scale: Tensor, shift: Tensor, y: Tensor) -> None:
    launch_over_series(rescale_forward_kernel, x, x=x, scale=scale, shift=shift, y=y)


def rescale_backward(
    x: Tensor, scale: Tensor, shift: Tensor, dy: Tensor,
    dx: Tensor | None, dscale: Tensor | None, dshift: Tensor | None,
) -> None:  # fmt: skip
    launch_over_series(
        rescale_backward_kernel, dy, x=None if dscale is None else x, scale=scale, dy=dy, dx=dx,
        dscale=dscale, dshift=dshift,
    )  # fmt: skip
