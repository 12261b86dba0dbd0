"""Addressing of `[B, L, C]` tensors, which are read and written in place with any strides."""

from typing import Any, NamedTuple

from torch import Tensor

import triton
import triton.language as tl

from .tiles import load


class Series(NamedTuple):
    """The series are numbered `b·C + c`."""

    data: tl.tensor
    batch_stride: tl.tensor
    step_stride: tl.tensor
    channel_stride: tl.tensor


class Shape(NamedTuple):
    """Kernels build it from three parameters, as Triton exempts no part of a tuple."""

    series: tl.tensor
    length: tl.tensor
    channels: tl.tensor


def series_sizes(x: Tensor) -> dict[str, Any]:
    batch, length, channels = x.shape
    return {"count": batch * channels, "length": length, "channels": channels}


@triton.jit
def series_start(x: Series, series: tl.tensor, shape: Shape) -> tl.tensor:
    """Pointers to step 0 of each series."""
    item, channel = (series // shape.channels).to(tl.int64), (series % shape.channels).to(tl.int64)
    return x.data + item * x.batch_stride + channel * x.channel_stride


@triton.jit
def load_steps(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape) -> tl.tensor:
    """`[series, t]`; zero outside the tensor.

    Memory is addressed as `[t, series]`. A warp then runs along the channels, unless the compiler
    sees that time has stride one.
    """
    inside = (series < shape.series)[None, :] & ((t >= 0) & (t < shape.length))[:, None]
    at = series_start(x, series, shape)[None, :] + t[:, None] * x.step_stride
    return tl.trans(load(at, inside))


@triton.jit
def store_steps(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape, value: tl.tensor) -> None:
    inside = (series < shape.series)[None, :] & (t < shape.length)[:, None]
    at = series_start(x, series, shape)[None, :] + t[:, None] * x.step_stride
    tl.store(at, tl.trans(value), inside)


@triton.jit
def load_step(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape) -> tl.tensor:
    at = series_start(x, series, shape) + tl.cast(t, tl.int64) * x.step_stride
    return load(at, series < shape.series)
