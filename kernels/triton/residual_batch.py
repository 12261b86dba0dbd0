"""`BatchNorm(x + dropout(update))` over the rows of a matrix.

One kernel leaves partial sums for each column, and the next adds them up and applies them. Sums of
the forward pass are centred block by block, so no variance comes from a difference of squares.
The programs along grid axis 1 stride over the blocks of rows.
"""

import triton
import triton.language as tl
from torch import Tensor

from .dropout import Mask, drop, dropout_mask
from .dropout import residual_dropout_forward as residual_dropout_forward  # of this family
from .launch import blocks, launch
from .sums import floats
from .tiles import block, load, matrix, own_block, span, store, vector

ROWS, COLUMNS, PARTS = tl.constexpr(64), tl.constexpr(16), tl.constexpr(128)


@triton.jit
def load_parts(parts: tl.tensor, which: tl.constexpr, j: tl.tensor, width: tl.tensor) -> tl.tensor:
    return load(parts, matrix(span(0, PARTS), j, tl.num_programs(1), width, which))


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_moments_kernel(
    x: tl.tensor, update: tl.tensor, total: tl.tensor, parts: tl.tensor, rows: tl.tensor,
    width: tl.tensor, mask: Mask,
) -> None:  # fmt: skip
    """`parts` is `[3, programs, width]`: the mean, the centred squares and the count."""
    j, part, programs = own_block(0, COLUMNS), tl.program_id(1), tl.num_programs(1)
    mean, squares = tl.zeros([COLUMNS], tl.float32), tl.zeros([COLUMNS], tl.float32)
    count = tl.zeros([COLUMNS], tl.float32)
    for number in range(part, tl.cdiv(rows, ROWS), programs):
        i = block(number, ROWS)
        tile, inside = matrix(i, j, rows, width), (i < rows)[:, None]
        values = load(x, tile) + drop(load(update, tile), tile.at, mask)
        store(total, tile, values)
        added = tl.sum(inside.to(tl.float32))
        step = tl.sum(tl.where(inside, values - mean[None, :], 0.0), 0) / added
        centred = tl.where(inside, values - (mean + step)[None, :], 0.0)
        squares += tl.sum(centred * centred, 0) + step * step * count * added / (count + added)
        count += added
        mean += step * added / count
    store(parts, vector(j, width, part), mean)
    store(parts, vector(j, width, programs + part), squares)
    store(parts, vector(j, width, 2 * programs + part), count)


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_forward_kernel(
    total: tl.tensor, parts: tl.tensor, weight: tl.tensor, bias: tl.tensor, y: tl.tensor,
    means: tl.tensor, variances: tl.tensor, rows: tl.tensor, width: tl.tensor, eps: tl.tensor,
) -> None:  # fmt: skip
    j = own_block(0, COLUMNS)
    each, counts = load_parts(parts, 0, j, width), load_parts(parts, 2, j, width)
    mean, columns = tl.sum(counts * each, 0) / rows, vector(j, width)
    apart = each - mean[None, :]
    variance = tl.sum(load_parts(parts, 1, j, width) + counts * apart * apart, 0) / rows
    if tl.program_id(1) == 0:
        store(means, columns, mean)
        store(variances, columns, variance)
    scale, shift = load(weight, columns) / tl.sqrt(variance + eps), load(bias, columns)
    for number in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        tile = matrix(block(number, ROWS), j, rows, width)
        store(y, tile, (load(total, tile) - mean[None, :]) * scale[None, :] + shift[None, :])


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_sums_kernel(
    total: tl.tensor, dy: tl.tensor, means: tl.tensor, parts: tl.tensor, rows: tl.tensor,
    width: tl.tensor,
) -> None:  # fmt: skip
    """`parts` begins with `[2, programs, width]`: the sums of dy, and of `dy · (total - means)`."""
    j, part, programs = own_block(0, COLUMNS), tl.program_id(1), tl.num_programs(1)
    mean = load(means, vector(j, width))[None, :]
    level, along = tl.zeros([COLUMNS], tl.float32), tl.zeros([COLUMNS], tl.float32)
    for number in range(part, tl.cdiv(rows, ROWS), programs):
        tile = matrix(block(number, ROWS), j, rows, width)
        grad = load(dy, tile)
        level += tl.sum(grad, 0)
        along += tl.sum(grad * (load(total, tile) - mean), 0)
    store(parts, vector(j, width, part), level)
    store(parts, vector(j, width, programs + part), along)


@triton.jit(do_not_specialize=["rows"])
def residual_batch_norm_backward_kernel(
    total: tl.tensor, dy: tl.tensor, parts: tl.tensor, weight: tl.tensor, means: tl.tensor,
    variances: tl.tensor, dx: tl.tensor, dupdate: tl.tensor, dweight: tl.tensor, dbias: tl.tensor,
    rows: tl.tensor, width: tl.tensor, mask: Mask, eps: tl.tensor,
) -> None:  # fmt: skip
    j = own_block(0, COLUMNS)
    columns = vector(j, width)
    inverse = tl.where(rows > 0, 1 / tl.sqrt(load(variances, columns) + eps), 0.0)
    level = tl.sum(load_parts(parts, 0, j, width), 0)
    along = tl.sum(load_parts(parts, 1, j, width), 0) * inverse
    if tl.program_id(1) == 0:
        store(dweight, columns, along)
        store(dbias, columns, level)
    mean, scale = load(means, columns)[None, :], (load(weight, columns) * inverse)[None, :]
    for number in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        tile = matrix(block(number, ROWS), j, rows, width)
        unit = (load(total, tile) - mean) * inverse[None, :]
        grad = (load(dy, tile) - (level[None, :] + unit * along[None, :]) / rows) * scale
        store(dx, tile, grad)
        store(dupdate, tile, drop(grad, tile.at, mask))


def _tiling(x: Tensor) -> tuple[tuple[int, int], dict[str, Tensor | int]]:
    """The grid, and the arguments that both kernels of a pass take."""
    rows, width = x.shape[:-1].numel(), x.shape[-1]
    grid = blocks(width, COLUMNS), max(1, min(PARTS.value, blocks(rows, ROWS)))
    return grid, {"parts": floats(x, 3, grid[1], width), "rows": rows, "width": width}


def residual_batch_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, y: Tensor, mean: Tensor, variance: Tensor, total: Tensor,
) -> None:  # fmt: skip
    (grid, shared), x = _tiling(x), x.contiguous()
    launch(
        residual_batch_norm_moments_kernel, grid, x=x, update=update, mask=dropout_mask(p, seed),
        total=None if update is None else total, **shared,
    )  # fmt: skip
    launch(
        residual_batch_norm_forward_kernel, grid, total=x if update is None else total,
        weight=weight, bias=bias, y=y, means=mean, variances=variance, eps=eps, **shared,
    )  # fmt: skip


def residual_batch_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, mean: Tensor, variance: Tensor, total: Tensor, dy: Tensor, dx: Tensor | None,
    dupdate: Tensor | None, dweight: Tensor | None, dbias: Tensor | None,
) -> None:  # fmt: skip
    (grid, shared), dy, total = _tiling(dy), dy.contiguous(), x if update is None else total
    launch(residual_batch_norm_sums_kernel, grid, total=total, dy=dy, means=mean, **shared)
    launch(
        residual_batch_norm_backward_kernel, grid, total=total, dy=dy, weight=weight, means=mean,
        variances=variance, dx=dx, dupdate=dupdate, dweight=dweight, dbias=dbias,
        mask=dropout_mask(p, seed), eps=eps, **shared,
    )  # fmt: skip
