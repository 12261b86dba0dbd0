"""Addressing that all kernels share.

Each tensor may be float32, bfloat16 or float16: loads convert to float32, and stores round. A
tensor that is None reads as zeros and takes no stores, and the compiler drops what only it needed.
Offsets have 64 bits. What grows with the batch goes on grid axis 0, the only one that may pass
65,535.

Triton compiles a variant for an integer that is 1 or a multiple of 16, and so learns which rows are
aligned. Sizes that follow the batch are exempt, so that a new batch size compiles nothing. Integers
are annotated `tl.tensor`, because Triton reads `int` as 32 bits. Before 3.7 it loses a constant,
such as None or that 1, in a tuple within a tuple.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from .launch import blocks, launch

RUN = tl.constexpr(1024)  # elements for each program of an elementwise kernel


class Tile(NamedTuple):
    """The offsets of some elements, and which of them exist."""

    at: tl.tensor
    inside: tl.tensor


@triton.jit
def span(start: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return (start + tl.arange(0, BLOCK)).to(tl.int64)


INTERPRETED = tl.constexpr(not isinstance(span, triton.JITFunction))


@triton.jit
def block(number: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return tl.cast(number, tl.int64) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def own_block(AXIS: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    return block(tl.program_id(AXIS), BLOCK)


@triton.jit
def own_tile(rows: tl.tensor, columns: tl.tensor, M: tl.constexpr, N: tl.constexpr) -> tl.tuple:
    """This program's matrix, M rows and N columns, where grid axis 0 counts a stack's tiles."""
    tile, down, across = tl.program_id(0), tl.cdiv(rows, M), tl.cdiv(columns, N)
    i = block(tile // across % down, M)
    j = span(tile % across * N, N)  # in 32 bits unless `columns` has 64, which saves registers
    return tile // across // down, i, j


@triton.jit
def vector(i: tl.tensor, count: tl.tensor, number: tl.tensor = 0) -> Tile:
    """`[number, i]` of a stack of vectors."""
    return Tile(tl.cast(number, tl.int64) * count + i, i < count)


@triton.jit
def matrix(
    i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor, number: tl.tensor = 0
) -> Tile:
    """`[number, i, j]` of a stack of row-major matrices."""
    row = tl.cast(number, tl.int64) * rows + i
    return Tile(row[:, None] * columns + j[None, :], (i < rows)[:, None] & (j < columns)[None, :])


@triton.jit
def pairs(tile: Tile) -> Tile:
    """For complex elements: a new last axis has their real and imaginary parts."""
    return Tile(2 * tl.expand_dims(tile.at, -1) + tl.arange(0, 2), tl.expand_dims(tile.inside, -1))


@triton.jit
def load(x: tl.tensor, tile: Tile) -> tl.tensor:
    """Zero where the tile lies outside."""
    values = tl.zeros_like(tile.at) if x is None else tl.load(x + tile.at, tile.inside, 0.0)
    return values.to(tl.float32)


@triton.jit
def store(x: tl.tensor, tile: Tile, values: tl.tensor) -> None:
    if x is not None:
        tl.store(x + tile.at, values, tile.inside)


@triton.jit
def dot(a: tl.tensor, b: tl.tensor, total: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    """`total + a · b`, summed in float32. A half-precision tile goes in as it was loaded, because
    the compiler cancels its two conversions."""
    if PRECISION == "fp16":
        total = tl.dot(a.to(tl.float16), b.to(tl.float16), total)
    elif PRECISION == "bf16":
        a, b = a.to(tl.bfloat16), b.to(tl.bfloat16)
        if INTERPRETED:  # it would multiply their bits as integers
            a, b = a.to(tl.float32), b.to(tl.float32)
        total = tl.dot(a, b, total)
    else:
        total = tl.dot(a, b, total, input_precision=PRECISION)
    return total


@triton.jit
def load_run(x: tl.tensor, count: tl.tensor) -> tl.tensor:
    """This program's run of the `count` elements.

    Only the last run is masked. The others move 16 bytes at a time, whatever the count is.
    """
    i, is_whole = own_block(0, RUN), tl.program_id(0) < count // RUN
    return load(x, Tile(i, True)) if is_whole else load(x, vector(i, count))


@triton.jit
def store_run(x: tl.tensor, count: tl.tensor, values: tl.tensor) -> None:
    i = own_block(0, RUN)
    if tl.program_id(0) < count // RUN:
        store(x, Tile(i, True), values)
    else:
        store(x, vector(i, count), values)


def launch_over_runs(kernel: Any, count: int, **arguments: Any) -> None:
    launch(kernel, (blocks(count, RUN),), count=count, **arguments)
