"""Sums across programs. Each writes a float32 part of its own, so nothing needs atomics."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .tiles import span


@triton.jit
def pair_sums(x: tl.tensor, rows: tl.tensor, columns: tl.tensor, pitch: tl.tensor) -> tl.tuple:
    """The even and the odd ones of a matrix's first 32 columns, summed over its rows."""
    total, j = tl.zeros([64, 32], tl.float32), tl.arange(0, 32)[None, :]
    for first in range(0, rows, 64):
        i = span(first, 64)[:, None]
        total += tl.load(x + i * pitch + j, (i < rows) & (j < columns), 0.0)
    return tl.split(tl.reshape(tl.sum(total, 0), [16, 2]))


def floats(like: Tensor, *shape: int) -> Tensor:
    return like.new_empty(shape, dtype=torch.float32)


def sum_into(result: Tensor | None, parts: Tensor, axis: int | tuple[int, ...] = 0) -> None:
    if result is not None and result.dtype in (parts.dtype, torch.float32):
        torch.sum(parts, axis, out=result)
    elif result is not None:  # with `out`, torch would round each part first
        result.copy_(parts.sum(axis))


@contextlib.contextmanager
def in_parts(count: int, *results: Tensor | None) -> Iterator[list[Any]]:
    """Gives each result that is wanted a buffer `[count, ...]`, and then sums that into it."""
    if count == 1 and all(x is None or x.dtype is torch.float32 for x in results):
        yield [None if x is None else x[None] for x in results]
        return
    buffers = [None if x is None else floats(x, count, *x.shape) for x in results]
    yield buffers
    for result, parts in zip(results, buffers, strict=True):
        if parts is not None:
            sum_into(result, parts)
