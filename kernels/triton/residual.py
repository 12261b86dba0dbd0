"""`LayerNorm(x + dropout(update))`, or without a bias the RMS norm.

A program holds whole rows, so each is read once. Backward forms the sum again, and saves nothing.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, launch, power_of_two
from .sums import in_parts
from .tiles import Tile, block, load, matrix, span, store, vector

BLOCK, MOST_PARTIAL_SUMS = 1024, 512


@triton.jit(do_not_specialize=["rows"])
def residual_norm_kernel(
    x: tl.tensor, update: tl.tensor, weight: tl.tensor, bias: tl.tensor, y: tl.tensor,
    dy: tl.tensor, dx: tl.tensor, dupdate: tl.tensor, dweight: tl.tensor, dbias: tl.tensor,
    rows: tl.tensor, width: tl.tensor, mask: Mask, eps: tl.tensor, ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Writes y, or given dy the gradients. Programs stride over the blocks of rows, and each has
    its own row of dweight and dbias."""
    j = span(0, WIDTH)
    gain, shift = load(weight, vector(j, width))[None, :], load(bias, vector(j, width))[None, :]
    to_weight, to_bias = tl.zeros([WIDTH], tl.float32), tl.zeros([WIDTH], tl.float32)
    for number in range(tl.program_id(0), tl.cdiv(rows, ROWS), tl.num_programs(0)):
        i = block(number, ROWS)
        tile = matrix(i, j, rows, width)
        total = load(x, tile)
        if bias is not None:
            total -= load(x, Tile(i * width, i < rows))[:, None]  # keeps small variations exact
        total += drop(load(update, tile), tile.at, mask)
        if bias is not None:
            mean = tl.sum(tl.where(tile.inside, total, 0.0), 1)[:, None] / width
            total = tl.where(tile.inside, total - mean, 0.0)
        spread = tl.sqrt(tl.sum(total * total, 1) / width + eps)
        scale = tl.where(i < rows, 1 / spread, 0.0)[:, None]
        unit, grad = total * scale, load(dy, tile)
        store(y, tile, unit * gain + shift)
        if dy is not None:
            to_weight += tl.sum(grad * unit, 0)
            to_bias += tl.sum(grad, 0)
            grad *= gain
            level = 0.0 if bias is None else tl.sum(grad, 1)[:, None]
            grad = (grad - (level + unit * tl.sum(grad * unit, 1)[:, None]) / width) * scale
            store(dx, tile, grad)
            store(dupdate, tile, drop(grad, tile.at, mask))
    store(dweight, vector(j, width, tl.program_id(0)), to_weight)
    store(dbias, vector(j, width, tl.program_id(0)), to_bias)


def _tiling(x: Tensor) -> tuple[int, dict[str, Any]]:
    """The blocks of rows, and the kernel's sizes."""
    rows, width, padded = x.shape[:-1].numel(), x.shape[-1], power_of_two(x.shape[-1])
    each, warps = max(1, BLOCK // padded), min(16, max(4, padded // 256))
    sizes = {"rows": rows, "width": width, "ROWS": each, "WIDTH": padded, "num_warps": warps}
    return blocks(rows, each), sizes


def residual_norm_forward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor | None, seed: Tensor | None,
    p: float, eps: float, y: Tensor,
) -> None:  # fmt: skip
    programs, sizes = _tiling(x)
    launch(
        residual_norm_kernel, (programs,), x=x, update=update, weight=weight, bias=bias, y=y,
        mask=dropout_mask(p, seed), eps=eps, **sizes,
    )  # fmt: skip


def residual_norm_backward(
    x: Tensor, update: Tensor | None, weight: Tensor, bias: Tensor | None, seed: Tensor | None,
    p: float, eps: float, dy: Tensor, dx: Tensor | None, dupdate: Tensor | None,
    dweight: Tensor | None, dbias: Tensor | None,
) -> None:  # fmt: skip
    count, sizes = _tiling(x)
    programs = min(MOST_PARTIAL_SUMS, count)
    with in_parts(programs, dweight, dbias) as (dweight, dbias):
        launch(
            residual_norm_kernel, (programs,), x=x, update=update, weight=weight, bias=bias, dy=dy,
            dx=dx, dupdate=dupdate, dweight=dweight, dbias=dbias, mask=dropout_mask(p, seed),
            eps=eps, **sizes,
        )  # fmt: skip
