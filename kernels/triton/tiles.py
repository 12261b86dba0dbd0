"""Addressing that all kernels share.

Each tensor may be float32, bfloat16 or float16: loads convert to float32, and stores round. Offsets
have 64 bits. What grows with the batch goes on grid axis 0, the only one that may pass 65,535.

Triton compiles a variant for an integer that is 1 or a multiple of 16, and so learns which rows are
aligned. Sizes that follow the batch are exempt, so that a new batch size compiles nothing. Integers
are annotated `tl.tensor`, because Triton reads `int` as 32 bits.
"""

from typing import Any

import triton
import triton.language as tl

from .launch import blocks, launch

RUN = 1024  # elements for each program of an elementwise kernel


@triton.jit
def span(start: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    return (start + tl.arange(0, BLOCK)).to(tl.int64)


INTERPRETED = tl.constexpr(not isinstance(span, triton.JITFunction))


@triton.jit
def load(at: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return tl.load(at, inside, 0.0).to(tl.float32)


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
def block_of(AXIS: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    return tl.program_id(AXIS).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def split_block(columns: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tuple:
    """This program's rows and columns, where grid axis 0 counts the tiles of a matrix."""
    tile, across = tl.program_id(0).to(tl.int64), tl.cdiv(columns, COLUMNS)
    return span(tile // across * ROWS, ROWS), span(tile % across * COLUMNS, COLUMNS)


@triton.jit
def load_run(x: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """This program's block of `count` elements.

    Only the last block is masked. The others move 16 bytes at a time, whatever the count is.
    """
    i, is_whole = block_of(0, BLOCK), tl.program_id(0) < count // BLOCK
    return (tl.load(x + i) if is_whole else tl.load(x + i, i < count, 0.0)).to(tl.float32)


@triton.jit
def store_run(x: tl.tensor, count: tl.tensor, values: tl.tensor, BLOCK: tl.constexpr) -> None:
    i = block_of(0, BLOCK)
    if tl.program_id(0) < count // BLOCK:
        tl.store(x + i, values)
    else:
        tl.store(x + i, values, i < count)


def launch_over_runs(kernel: Any, count: int, **arguments: Any) -> None:
    launch(kernel, (blocks(count, RUN),), count=count, BLOCK=RUN, **arguments)


@triton.jit
def load_vector(data: tl.tensor, i: tl.tensor, count: tl.tensor) -> tl.tensor:
    return load(data + i, i < count)


@triton.jit
def load_matrix(
    data: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    """`[i, j]` of a row-major matrix; zero outside it."""
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    return load(data + i[:, None] * columns + j[None, :], inside)


@triton.jit
def store_matrix(
    data: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor, columns: tl.tensor,
    value: tl.tensor,
) -> None:  # fmt: skip
    inside = (i < rows)[:, None] & (j < columns)[None, :]
    tl.store(data + i[:, None] * columns + j[None, :], value, inside)
