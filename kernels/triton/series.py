"""Addressing of `[B, L, C]` tensors, which are read and written in place with any strides."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .tiles import Tile, load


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
def offsets(x: Series, series: tl.tensor, t: tl.tensor, channels: tl.tensor) -> tl.tensor:
    """Of the steps t of these series. The two broadcast."""
    item, channel = (series // channels).to(tl.int64), (series % channels).to(tl.int64)
    step = tl.cast(t, tl.int64)
    return item * x.batch_stride + channel * x.channel_stride + step * x.step_stride


@triton.jit
def read(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape) -> tl.tensor:
    """The steps t of these series, which broadcast; zero outside the tensor."""
    inside = (series < shape.series) & (t >= 0) & (t < shape.length)
    if x is None:
        values = tl.zeros(inside.shape, tl.float32)
    else:
        values = load(x.data, Tile(offsets(x, series, t, shape.channels), inside))
    return values


@triton.jit
def load_steps(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape) -> tl.tensor:
    """`[series, t]`. Memory is addressed as `[t, series]`, so a warp runs along the channels,
    unless the compiler sees that time has stride one."""
    return tl.trans(read(x, series[None, :], t[:, None], shape))


@triton.jit
def store_steps(x: Series, series: tl.tensor, t: tl.tensor, shape: Shape, value: tl.tensor) -> None:
    if x is not None:
        inside = (series < shape.series)[None, :] & (t < shape.length)[:, None]
        at = offsets(x, series[None, :], t[:, None], shape.channels)
        tl.store(x.data + at, tl.trans(value), inside)
