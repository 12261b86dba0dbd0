"""Instance norm and its inverse. A program owns whole series and walks over time in blocks."""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, dense, launch, series_size, strided
from .tiles import block_of, kernel, load_step, load_steps, span, store_steps


@triton.jit
def centred(
    x: tl.tuple,
    series: tl.tensor,
    t: tl.tensor,
    size: tl.tuple,
    origin: tl.tensor,
    offset: tl.tensor,
) -> tl.tensor:
    values = load_steps(x, series, t, size) - origin[:, None] - offset[:, None]
    return tl.where((t < size[1])[None, :], values, 0.0)


@triton.jit
def moments(
    x: tl.tuple, series: tl.tensor, size: tl.tuple, eps: float, degrees: float, STEPS: tl.constexpr
) -> tl.tuple:
    """The mean as origin + offset, and std. From the first step, a large level cancels exactly."""
    origin = load_step(x, series, 0, size)
    zero = tl.zeros_like(origin)
    total, squares = zero, zero
    for start in range(0, size[1], STEPS):
        total += tl.sum(centred(x, series, span(start, STEPS), size, origin, zero), 1)
    offset = total / size[1]
    for start in range(0, size[1], STEPS):
        values = centred(x, series, span(start, STEPS), size, origin, offset)
        squares += tl.sum(values * values, 1)
    return origin, offset, tl.where(series < size[0], tl.sqrt(squares / degrees + eps), 1.0)


@kernel
def instance_norm_forward_kernel(
    x: tl.tuple, weight: tl.tensor, bias: tl.tensor, y: tl.tuple, center: tl.tensor, std: tl.tensor,
    size: tl.tuple, eps: float, degrees: float,
    leading: tl.tensor,
    LAST: tl.constexpr, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    series = block_of(0, SERIES)
    origin, offset, spread = moments(x, series, size, eps, degrees, STEPS)
    if LAST:
        origin, offset = load_step(x, series, size[1] - 1, size), tl.zeros_like(offset)
    tl.store(center + series, origin + offset, series < size[0])
    tl.store(std + series, spread, series < size[0])
    scale = 1 / spread
    if weight is not None:
        scale *= tl.load(weight + series % size[2])
    for start in range(0, size[1], STEPS):
        t = span(start, STEPS)
        values = centred(x, series, t, size, origin, offset) * scale[:, None]
        if bias is not None:
            values += tl.load(bias + series % size[2])[:, None]
        store_steps(y, series, t, size, values)


@kernel
def instance_norm_backward_kernel(
    x: tl.tuple, weight: tl.tensor, dy: tl.tuple, dcenter: tl.tuple, dstd: tl.tuple, dx: tl.tuple,
    dweight: tl.tensor, dbias: tl.tensor, size: tl.tuple, eps: float, degrees: float,
    leading: tl.tensor,
    DETACH: tl.constexpr, LAST: tl.constexpr, SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    """dweight and dbias get one value per series, which the launcher sums over the batch."""
    size = (leading, size[1], size[2])
    series = block_of(0, SERIES)
    origin, offset, spread = moments(x, series, size, eps, degrees, STEPS)
    if LAST:
        origin, offset = load_step(x, series, size[1] - 1, size), tl.zeros_like(offset)
    total, along = tl.zeros_like(origin), tl.zeros_like(origin)
    for start in range(0, size[1], STEPS):
        t = span(start, STEPS)
        grad = load_steps(dy, series, t, size)
        total += tl.sum(grad, 1)
        along += tl.sum(grad * centred(x, series, t, size, origin, offset), 1)
    if dweight is not None:
        tl.store(dweight + series, along / spread, series < size[0])
    if dbias is not None:
        tl.store(dbias + series, total, series < size[0])
    if dx is not None:
        scale = 1 / spread
        if weight is not None:
            scale *= tl.load(weight + series % size[2])
        to_center, slope = -total * scale, -along * scale / spread
        if dcenter is not None:
            to_center += load_step(dcenter, series, 0, size)
        if dstd is not None:
            slope += load_step(dstd, series, 0, size)
        slope /= spread * degrees
        for start in range(0, size[1], STEPS):
            t = span(start, STEPS)
            grad = load_steps(dy, series, t, size) * scale[:, None]
            if LAST:
                grad += tl.where((t == size[1] - 1)[None, :], to_center[:, None], 0.0)
            if not DETACH:
                grad += centred(x, series, t, size, origin, offset) * slope[:, None]
                grad += to_center[:, None] / size[1]
            store_steps(dx, series, t, size, grad)


@kernel
def rescale_forward_kernel(
    x: tl.tuple, scale: tl.tuple, shift: tl.tuple, y: tl.tuple, size: tl.tuple,
    leading: tl.tensor,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    series = block_of(0, SERIES)
    factor, offset = load_step(scale, series, 0, size), load_step(shift, series, 0, size)
    for start in range(0, size[1], STEPS):
        t = span(start, STEPS)
        values = load_steps(x, series, t, size) * factor[:, None] + offset[:, None]
        store_steps(y, series, t, size, values)


@kernel
def rescale_backward_kernel(
    x: tl.tuple, scale: tl.tuple, dy: tl.tuple, dx: tl.tuple, dscale: tl.tensor, dshift: tl.tensor,
    size: tl.tuple,
    leading: tl.tensor,
    SERIES: tl.constexpr, STEPS: tl.constexpr,
) -> None:  # fmt: skip
    size = (leading, size[1], size[2])
    series = block_of(0, SERIES)
    factor = load_step(scale, series, 0, size)
    total, along = tl.zeros_like(factor), tl.zeros_like(factor)
    for start in range(0, size[1], STEPS):
        t = span(start, STEPS)
        grad = load_steps(dy, series, t, size)
        total += tl.sum(grad, 1)
        if dscale is not None:
            along += tl.sum(grad * load_steps(x, series, t, size), 1)
        if dx is not None:
            store_steps(dx, series, t, size, grad * factor[:, None])
    if dscale is not None:
        tl.store(dscale + series, along, series < size[0])
    if dshift is not None:
        tl.store(dshift + series, total, series < size[0])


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
        instance_norm_forward_kernel, x, dense(weight), dense(bias), strided(y), center, std,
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
        instance_norm_backward_kernel, x, dense(weight), *map(strided, (dy, dcenter, dstd, dx)),
        *parts, series_size(x), eps, float(x.shape[1] - unbiased),
        DETACH=detach, LAST=subtract_last,
    )  # fmt: skip
    for total, part in zip(totals, parts, strict=True):
        if total is not None and part is not None:
            total.copy_(part.sum(0))


def rescale_forward(x: Tensor, scale: Tensor, shift: Tensor, y: Tensor) -> None:
    over_series(
        rescale_forward_kernel, x, strided(scale), strided(shift), strided(y), series_size(x)
    )


def rescale_backward(
    x: Tensor, scale: Tensor, shift: Tensor, dy: Tensor,
    dx: Tensor | None, dscale: Tensor | None, dshift: Tensor | None,
) -> None:  # fmt: skip
    views, read = map(strided, (scale, dy, dx)), dy if dscale is None else x
    over_series(rescale_backward_kernel, read, *views, dscale, dshift, series_size(x))
