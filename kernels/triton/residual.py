"""`LayerNorm(x + dropout(update))`, or without a bias the RMS norm.

A program holds whole rows, so each is read once. Backward forms the sum again, and saves nothing.
"""

from typing import Any

from torch import Tensor

import triton
import triton.language as tl

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, launch, power_of_two
from .sums import floats, sum_into
from .tiles import block_of, load, load_matrix, load_vector, span, store_matrix

BLOCK, MOST_PARTIAL_SUMS = 1024, 512


@triton.jit
def standardize(
    x: tl.tensor, update: tl.tensor, bias: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor,
    width: tl.tensor, mask: Mask, eps: tl.tensor,
) -> tl.tuple:  # fmt: skip
    total, inside = load_matrix(x, i, j, rows, width), (j < width)[None, :]
    if bias is not None:
        total -= load(x + i * width, i < rows)[:, None]  # keeps small variations exact
    if update is not None:
        total += drop(load_matrix(update, i, j, rows, width), i[:, None] * width + j[None, :], mask)
    if bias is not None:
        mean = tl.sum(tl.where(inside, total, 0.0), 1)[:, None] / width
        total = tl.where(inside, total - mean, 0.0)
    spread = tl.sqrt(tl.sum(total * total, 1) / width + eps)
    scale = tl.where(i < rows, 1 / spread, 0.0)[:, None]
    return total * scale, scale


@triton.jit(do_not_specialize=["rows"])
def residual_norm_forward_kernel(
    x: tl.tensor, update: tl.tensor, weight: tl.tensor, bias: tl.tensor, y: tl.tensor,
    rows: tl.tensor, width: tl.tensor, mask: Mask, eps: tl.tensor, ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    i, j = block_of(0, ROWS), span(0, WIDTH)
    unit, _ = standardize(x, update, bias, i, j, rows, width, mask, eps)
    shift = 0.0 if bias is None else load_vector(bias, j, width)[None, :]
    store_matrix(y, i, j, rows, width, unit * load_vector(weight, j, width)[None, :] + shift)


@triton.jit(do_not_specialize=["rows"])
def residual_norm_backward_kernel(
    x: tl.tensor, update: tl.tensor, weight: tl.tensor, bias: tl.tensor, dy: tl.tensor,
    dx: tl.tensor, dupdate: tl.tensor, sums: tl.tensor, rows: tl.tensor, width: tl.tensor,
    mask: Mask, eps: tl.tensor, ROWS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Programs stride over the row blocks. `sums` is `[programs, 2, width]`: weight, then bias."""
    j = span(0, WIDTH)
    gain = load_vector(weight, j, width)[None, :]
    dweight, dbias = tl.zeros([WIDTH], tl.float32), tl.zeros([WIDTH], tl.float32)
    for block in range(tl.program_id(0), tl.cdiv(rows, ROWS), tl.num_programs(0)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        unit, scale = standardize(x, update, bias, i, j, rows, width, mask, eps)
        grad = load_matrix(dy, i, j, rows, width)
        dweight += tl.sum(grad * unit, 0)
        dbias += tl.sum(grad, 0)
        grad *= gain
        level = 0.0 if bias is None else tl.sum(grad, 1)[:, None]
        grad = (grad - (level + unit * tl.sum(grad * unit, 1)[:, None]) / width) * scale
        if dx is not None:
            store_matrix(dx, i, j, rows, width, grad)
        if dupdate is not None:
            grad = drop(grad, i[:, None] * width + j[None, :], mask)
            store_matrix(dupdate, i, j, rows, width, grad)
    at = sums + tl.program_id(0).to(tl.int64) * 2 * width + j
    tl.store(at, dweight, j < width)
    tl.store(at + width, dbias, j < width)


def _tiling(x: Tensor) -> dict[str, Any]:
    width, padded = x.shape[-1], power_of_two(x.shape[-1])
    tile = {"ROWS": max(1, BLOCK // padded), "WIDTH": padded}
    warps = min(16, max(4, padded // 256))
    return {"rows": x.numel() // width, "width": width, "num_warps": warps, **tile}


def residual_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor | None, seed: Tensor | None,
    p: float, eps: float, y: Tensor,
) -> None:  # fmt: skip
    tiling = _tiling(x)
    launch(
        residual_norm_forward_kernel, (blocks(tiling["rows"], tiling["ROWS"]),), x=x, update=update,
        weight=weight, bias=bias, y=y, mask=dropout_mask(p, seed), eps=eps, **tiling,
    )  # fmt: skip


def residual_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor | None, seed: Tensor | None,
    p: float, eps: float, dy: Tensor, dx: Tensor | None, dupdate: Tensor | None,
    dweight: Tensor | None, dbias: Tensor | None,
) -> None:  # fmt: skip
    tiling = _tiling(x)
    programs = min(MOST_PARTIAL_SUMS, blocks(tiling["rows"], tiling["ROWS"]))
    sums = floats(x, programs, 2, x.shape[-1])
    launch(
        residual_norm_backward_kernel, (programs,), x=x, update=update, weight=weight, bias=bias,
        dy=dy, dx=dx, dupdate=dupdate, sums=sums, mask=dropout_mask(p, seed), eps=eps, **tiling,
    )  # fmt: skip
    sum_into(dweight, sums[:, 0])
    sum_into(dbias, sums[:, 1])
