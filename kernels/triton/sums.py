"""Sums across programs. Each writes a float32 part of its own, so nothing needs atomics."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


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
