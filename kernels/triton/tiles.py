"""Addressing and arithmetic that all kernels share.

A strided tensor arrives as the tuple `(pointer, *strides)`. Series are numbered `b·C + c` and go on
grid axis 0, the only one that may pass 65,535. Every offset is 64-bit.
Integer arguments are annotated `tl.tensor`, because Triton reads `int` as 32 bits.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

_FOLLOW_THE_BATCH = ("leading", "count", "rows", "tokens", "slots", "series", "batch", "others")


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit` for a kernel that is launched, such that a new batch size compiles nothing.

    Triton compiles a variant for an integer that is 1 or a multiple of 16, and cannot be told not
    to within a tuple. So `launch` moves the first item of `size` to the parameter `leading`.
    Such a 1 is a constexpr, which no device function may return, so each kernel puts it back
    itself.
    """
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return triton.jit(do_not_specialize=[n for n in names if n in _FOLLOW_THE_BATCH])(function)


@triton.jit
def span(start: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return (start + tl.arange(0, BLOCK)).to(tl.int64)


@triton.jit
def block_of(AXIS: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    return tl.program_id(AXIS).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def split_block(columns: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """This program's rows and columns, where grid axis 0 counts the tiles of a matrix."""
    tile, across = tl.program_id(0).to(tl.int64), tl.cdiv(columns, COLUMNS)
    return span(tile // across * ROWS, ROWS), span(tile % across * COLUMNS, COLUMNS)


@triton.jit
def series_start(x: tl.tuple, series: tl.tensor, channels: tl.tensor) -> tl.tensor:
    """Pointers to step 0 of each series of a `[B, L, C]` tensor."""
    return x[0] + (series // channels).to(tl.int64) * x[1] + (series % channels).to(tl.int64) * x[3]


@triton.jit
def load_steps(x: tl.tuple, series: tl.tensor, t: tl.tensor, size: tl.tuple) -> tl.tensor:
    """`[series, t]` of a tensor whose size is `(B·C, L, C)`; zero outside it.

    Memory is addressed as `[t, series]`. A warp then runs along the channels, unless the compiler
    sees that time has stride one.
    """
    inside = (series < size[0])[None, :] & ((t >= 0) & (t < size[1]))[:, None]
    at = series_start(x, series, size[2])[None, :] + t[:, None] * x[2]
    return tl.trans(tl.load(at, inside, 0.0))


@triton.jit
def store_steps(
    x: tl.tuple, series: tl.tensor, t: tl.tensor, size: tl.tuple, value: tl.tensor
) -> None:
    inside = (series < size[0])[None, :] & (t < size[1])[:, None]
    tl.store(series_start(x, series, size[2])[None, :] + t[:, None] * x[2], tl.trans(value), inside)


@triton.jit
def load_step(x: tl.tuple, series: tl.tensor, t: tl.tensor, size: tl.tuple) -> tl.tensor:
    offset = tl.cast(t, tl.int64) * x[2]
    return tl.load(series_start(x, series, size[2]) + offset, series < size[0], 0.0)


@triton.jit
def load_matrix(
    data: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    """`[i, j]` of a row-major matrix; zero outside it."""
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    return tl.load(data + i[:, None] * columns + j[None, :], inside, 0.0)


@triton.jit
def store_matrix(
    data: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    value: tl.tensor,
) -> None:
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    tl.store(data + i[:, None] * columns + j[None, :], value, inside)


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """By its series near zero, where the exponential form cancels."""
    decay, square = tl.exp(-2 * tl.abs(x)), x * x
    far = (1 - decay) / (1 + decay)
    near = x * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(square < 0.04, near, tl.where(x < 0, -far, far))
