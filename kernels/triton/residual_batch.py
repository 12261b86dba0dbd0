"""`BatchNorm(x + dropout(update))` over the rows of a matrix.

One kernel leaves partial sums for each column, and the next adds them up and applies them. Sums of
the forward pass are centred block by block, so no variance comes from a difference of squares.
"""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_mask
from .dropout import residual_dropout_forward as residual_dropout_forward  # of this family
from .launch import blocks, launch
from .sums import floats
from .tiles import block_of, load_matrix, load_vector, span, store_matrix

ROWS, COLUMNS, PARTS = 64, 16, 128


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_moments_kernel(
    x: tl.tensor, update: tl.tensor, total: tl.tensor, parts: tl.tensor, rows: tl.tensor,
    width: tl.tensor, mask: Mask, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`parts` is `[3, programs, width]`: the count, the mean and the centred squares."""
    j, count = block_of(0, COLUMNS), tl.zeros([COLUMNS], tl.float32)
    mean, squares = tl.zeros([COLUMNS], tl.float32), tl.zeros([COLUMNS], tl.float32)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        values, inside = load_matrix(x, i, j, rows, width), (i < rows)[:, None]
        if update is not None:
            at = i[:, None] * width + j[None, :]
            values += drop(load_matrix(update, i, j, rows, width), at, mask)
            store_matrix(total, i, j, rows, width, values)
        added = tl.sum(inside.to(tl.float32))
        step = tl.sum(tl.where(inside, values - mean[None, :], 0.0), 0) / added
        centred = tl.where(inside, values - (mean + step)[None, :], 0.0)
        squares += tl.sum(centred * centred, 0) + step * step * count * added / (count + added)
        count += added
        mean += step * added / count
    at = parts + tl.program_id(1).to(tl.int64) * width + j
    part = tl.num_programs(1).to(tl.int64) * width
    tl.store(at, count, j < width)
    tl.store(at + part, mean, j < width)
    tl.store(at + 2 * part, squares, j < width)


@triton.jit
def load_part(
    parts: tl.tensor, which: tl.constexpr, j: tl.tensor, width: tl.tensor, PARTS: tl.constexpr
) -> tl.tensor:
    programs = tl.num_programs(1).to(tl.int64)
    return load_matrix(parts + which * programs * width, span(0, PARTS), j, programs, width)


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_forward_kernel(
    total: tl.tensor, parts: tl.tensor, weight: tl.tensor, bias: tl.tensor, y: tl.tensor,
    means: tl.tensor, variances: tl.tensor, rows: tl.tensor, width: tl.tensor, eps: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, PARTS: tl.constexpr,
) -> None:  # fmt: skip
    j = block_of(0, COLUMNS)
    counts, each = load_part(parts, 0, j, width, PARTS), load_part(parts, 1, j, width, PARTS)
    mean = tl.sum(counts * each, 0) / rows
    apart = each - mean[None, :]
    variance = tl.sum(load_part(parts, 2, j, width, PARTS) + counts * apart * apart, 0) / rows
    tl.store(means + j, mean, (j < width) & (tl.program_id(1) == 0))
    tl.store(variances + j, variance, (j < width) & (tl.program_id(1) == 0))
    scale = load_vector(weight, j, width) / tl.sqrt(variance + eps)
    shift = load_vector(bias, j, width)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        centred = load_matrix(total, i, j, rows, width) - mean[None, :]
        store_matrix(y, i, j, rows, width, centred * scale[None, :] + shift[None, :])


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_sums_kernel(
    total: tl.tensor, dy: tl.tensor, means: tl.tensor, parts: tl.tensor, rows: tl.tensor,
    width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """`parts` is `[2, programs, width]`: the sums of dy, and of dy times the centred input."""
    j = block_of(0, COLUMNS)
    mean = load_vector(means, j, width)[None, :]
    level, along = tl.zeros([COLUMNS], tl.float32), tl.zeros([COLUMNS], tl.float32)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        grad = load_matrix(dy, i, j, rows, width)
        level += tl.sum(grad, 0)
        along += tl.sum(grad * (load_matrix(total, i, j, rows, width) - mean), 0)
    at = parts + tl.program_id(1).to(tl.int64) * width + j
    tl.store(at, level, j < width)
    tl.store(at + tl.num_programs(1).to(tl.int64) * width, along, j < width)


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_backward_kernel(
    total: tl.tensor, dy: tl.tensor, parts: tl.tensor, weight: tl.tensor, means: tl.tensor,
    variances: tl.tensor, dx: tl.tensor, dupdate: tl.tensor, dweight: tl.tensor, dbias: tl.tensor,
    rows: tl.tensor, width: tl.tensor, mask: Mask, eps: tl.tensor, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr, PARTS: tl.constexpr,
) -> None:  # fmt: skip
    j = block_of(0, COLUMNS)
    inverse = tl.where(rows > 0, 1 / tl.sqrt(load_vector(variances, j, width) + eps), 0.0)
    level = tl.sum(load_part(parts, 0, j, width, PARTS), 0)
    along = tl.sum(load_part(parts, 1, j, width, PARTS), 0) * inverse
    if dweight is not None:
        tl.store(dweight + j, along, (j < width) & (tl.program_id(1) == 0))
    if dbias is not None:
        tl.store(dbias + j, level, (j < width) & (tl.program_id(1) == 0))
    mean = load_vector(means, j, width)[None, :]
    scale = (load_vector(weight, j, width) * inverse)[None, :]
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        unit = (load_matrix(total, i, j, rows, width) - mean) * inverse[None, :]
        grad = load_matrix(dy, i, j, rows, width) - (level[None, :] + unit * along[None, :]) / rows
        if dx is not None:
            store_matrix(dx, i, j, rows, width, grad * scale)
        if dupdate is not None:
            at = i[:, None] * width + j[None, :]
            store_matrix(dupdate, i, j, rows, width, drop(grad * scale, at, mask))


def _tiling(x: Tensor) -> tuple[tuple[int, int], dict[str, Any]]:
    rows, width = x.numel() // x.shape[-1], x.shape[-1]
    grid = blocks(width, COLUMNS), max(1, min(PARTS, blocks(rows, ROWS)))
    return grid, {"rows": rows, "width": width, "ROWS": ROWS, "COLUMNS": COLUMNS}


def residual_batch_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, y: Tensor, mean: Tensor, variance: Tensor, total: Tensor,
) -> None:  # fmt: skip
    (grid, shared), x = _tiling(x), x.contiguous()
    shared["parts"] = floats(x, 3, grid[1], x.shape[-1])
    shared["total"] = x if update is None else total
    launch(
        residual_batch_norm_moments_kernel, grid, x=x, update=update, mask=dropout_mask(p, seed),
        **shared,
    )  # fmt: skip
    launch(
        residual_batch_norm_forward_kernel, grid, weight=weight, bias=bias, y=y, means=mean,
        variances=variance, eps=eps, PARTS=PARTS, **shared,
    )  # fmt: skip


def residual_batch_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, mean: Tensor, variance: Tensor, total: Tensor, dy: Tensor, dx: Tensor | None,
    dupdate: Tensor | None, dweight: Tensor | None, dbias: Tensor | None,
) -> None:  # fmt: skip
    grid, shared = _tiling(dy)
    shared["parts"] = floats(dy, 2, grid[1], dy.shape[-1])
    shared.update(total=x if update is None else total, dy=dy.contiguous(), means=mean)
    launch(residual_batch_norm_sums_kernel, grid, **shared)
    launch(
        residual_batch_norm_backward_kernel, grid, weight=weight, variances=variance, dx=dx,
        dupdate=dupdate, dweight=dweight, dbias=dbias, mask=dropout_mask(p, seed), eps=eps,
        PARTS=PARTS, **shared,
    )  # fmt: skip
