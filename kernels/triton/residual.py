"""LayerNorm(x + dropout(update)). A program holds whole rows, and backward forms the sum again."""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, mask
from .launch import blocks, dense, launch, power_of_two
from .tiles import block_of, kernel, load_matrix, span, store_matrix


@triton.jit
def standardize(
    x: tl.tensor,
    update: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    mask: tl.tuple,
    eps: tl.tensor,
) -> tl.tuple:
    origin = tl.load(x + i * width, i < rows, 0.0)[:, None]  # keeps small variations exact
    total, inside = load_matrix(x, i, j, rows, width) - origin, (j < width)[None, :]
    if update is not None:
        total += drop(load_matrix(update, i, j, rows, width), i[:, None] * width + j[None, :], mask)
    total = tl.where(inside, total, 0.0)
    centred = tl.where(inside, total - tl.sum(total, 1)[:, None] / width, 0.0)
    spread = tl.sqrt(tl.sum(centred * centred, 1) / width + eps)
    scale = tl.where(i < rows, 1 / spread, 0.0)[:, None]
    return centred * scale, scale


@kernel
def residual_norm_forward_kernel(
    x: tl.tensor,
    update: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    y: tl.tensor,
    rows: tl.tensor,
    width: tl.tensor,
    mask: tl.tuple,
    eps: tl.tensor,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    i, j = block_of(0, ROWS), span(0, WIDTH)
    unit, _ = standardize(x, update, i, j, rows, width, mask, eps)
    gain, shift = tl.load(weight + j, j < width, 0.0), tl.load(bias + j, j < width, 0.0)
    store_matrix(y, i, j, rows, width, unit * gain[None, :] + shift[None, :])


@kernel
def residual_norm_backward_kernel(
    x: tl.tensor, update: tl.tensor, weight: tl.tensor, dy: tl.tensor, dx: tl.tensor,
    dupdate: tl.tensor, sums: tl.tensor, rows: tl.tensor, width: tl.tensor, mask: tl.tuple,
    eps: tl.tensor, ROWS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Programs stride over the row blocks. `sums` is `[programs, 2, width]`: weight, then bias."""
    j = span(0, WIDTH)
    gain = tl.load(weight + j, j < width, 0.0)[None, :]
    dweight, dbias = tl.zeros([WIDTH], tl.float32), tl.zeros([WIDTH], tl.float32)
    for block in range(tl.program_id(0), tl.cdiv(rows, ROWS), tl.num_programs(0)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        unit, scale = standardize(x, update, i, j, rows, width, mask, eps)
        grad = load_matrix(dy, i, j, rows, width)
        dweight += tl.sum(grad * unit, 0)
        dbias += tl.sum(grad, 0)
        grad *= gain
        grad -= (tl.sum(grad, 1)[:, None] + unit * tl.sum(grad * unit, 1)[:, None]) / width
        grad *= scale
        if dx is not None:
            store_matrix(dx, i, j, rows, width, grad)
        if dupdate is not None:
            store_matrix(
                dupdate, i, j, rows, width, drop(grad, i[:, None] * width + j[None, :], mask)
            )
    at = sums + tl.program_id(0).to(tl.int64) * 2 * width + j
    tl.store(at, dweight, j < width)
    tl.store(at + width, dbias, j < width)


BLOCK, MOST_PARTIAL_SUMS = 1024, 512


def _tiling(x: Tensor) -> tuple[int, int, dict[str, int]]:
    width, padded = x.shape[-1], power_of_two(x.shape[-1])
    warps = min(16, max(4, padded // 256))
    return (
        x.numel() // width,
        width,
        {"ROWS": max(1, BLOCK // padded), "WIDTH": padded, "num_warps": warps},
    )


def residual_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, y: Tensor,
) -> None:  # fmt: skip
    rows, width, tile = _tiling(x)
    inputs, grid = map(dense, (x, update, weight, bias)), (blocks(rows, tile["ROWS"]),)
    launch(residual_norm_forward_kernel, grid, *inputs, y, rows, width, mask(p, seed), eps, **tile)


def residual_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor, seed: Tensor | None, p: float,
    eps: float, dy: Tensor, dx: Tensor | None, dupdate: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None,
) -> None:  # fmt: skip
    rows, width, tile = _tiling(x)
    sums = x.new_empty(min(MOST_PARTIAL_SUMS, blocks(rows, tile["ROWS"])), 2, width)
    launch(
        residual_norm_backward_kernel, (len(sums),), *map(dense, (x, update, weight, dy)), dx,
        dupdate, sums, rows, width, mask(p, seed), eps, **tile,
    )  # fmt: skip
    for i, total in enumerate((dweight, dbias)):
        if total is not None:
            torch.sum(sums[:, i], 0, out=total)
