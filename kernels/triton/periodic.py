"""The periodic embedding. Angles are counted in turns, in float64, until their whole part is gone.

A sine is the cosine a quarter turn earlier, so all columns run one polynomial, and stores coalesce.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch
from .sums import in_parts
from .tiles import Tile, block, load, matrix, own_block, own_tile, store, vector

ROWS, COLUMNS, MOST_PARTIAL_SUMS = tl.constexpr(16), tl.constexpr(32), 128


@triton.jit
def times(steps: tl.tensor, fraction: tl.tensor, i: tl.tensor, rows: tl.tensor) -> tl.tensor:
    whole = tl.load(steps + i, i < rows, 0).to(tl.float64)
    return (whole + load(fraction, vector(i, rows)).to(tl.float64))[:, None]


@triton.jit
def waves(
    omega: tl.tensor, phase: tl.tensor, t: tl.tensor, j: tl.tensor, width: tl.tensor,
    LEAD: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    rate = load(omega, Tile(j // 2, j < width)).to(tl.float64)[None, :]
    start = load(phase, Tile(j // 2, j < width)).to(tl.float64)[None, :]
    turns = (t * rate + start) * tl.full([], 0.15915494309189535, tl.float64)
    turns += (LEAD - 0.25 * (j % 2).to(tl.float32)).to(tl.float64)[None, :]
    x = (0.25 - tl.abs((turns - tl.floor(turns + 0.5)).to(tl.float32))) * 6.283185307179586
    s = x * x
    tail = ((s * (-1 / 39916800) + 1 / 362880) * s - 1 / 5040) * s + 1 / 120
    return x + x * s * (tail * s - 1 / 6)


@triton.jit(do_not_specialize=["rows"])
def periodic_embed_forward_kernel(
    omega: tl.tensor, phase: tl.tensor, position: tl.tensor, fraction: tl.tensor, steps: tl.tensor,
    value: tl.tensor, y: tl.tensor, rows: tl.tensor, length: tl.tensor, width: tl.tensor,
) -> None:  # fmt: skip
    _, i, j = own_tile(rows, width, ROWS, COLUMNS)
    total = waves(omega, phase, times(steps, fraction, i, rows), j, width, 0.0)
    total += load(position, matrix(i % length, j, length, width))
    tile = matrix(i, j, rows, width)
    store(y, tile, total + load(value, tile))


@triton.jit(do_not_specialize=["rows"])
def periodic_embed_backward_kernel(
    omega: tl.tensor, phase: tl.tensor, fraction: tl.tensor, steps: tl.tensor, dy: tl.tensor,
    sums: tl.tensor, dtimes: tl.tensor, rows: tl.tensor, width: tl.tensor,
) -> None:  # fmt: skip
    """Grid axis 1 strides over the rows.

    `sums` is float64 `[programs, 2, width]`: ω, then phase. `dtimes` is `[column blocks, rows]`.
    """
    j, part = own_block(0, COLUMNS), tl.program_id(1)
    timed, plain = tl.zeros([ROWS, COLUMNS], tl.float64), tl.zeros([ROWS, COLUMNS], tl.float64)
    for number in range(part, tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = block(number, ROWS)
        t = times(steps, fraction, i, rows)
        grad = waves(omega, phase, t, j, width, 0.25) * load(dy, matrix(i, j, rows, width))
        timed += grad.to(tl.float64) * t
        plain += grad.to(tl.float64)
        along = tl.sum(grad * load(omega, Tile(j // 2, j < width))[None, :], 1)
        store(dtimes, vector(i, rows, tl.program_id(0)), along)
    store(sums, vector(j, width, 2 * part), tl.sum(timed, 0))
    store(sums, vector(j, width, 2 * part + 1), tl.sum(plain, 0))


def periodic_embed_forward(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None, steps: Tensor,
    value: Tensor | None, y: Tensor,
) -> None:  # fmt: skip
    rows, width = steps.numel(), y.shape[-1]
    launch(
        periodic_embed_forward_kernel, (blocks(rows, ROWS) * blocks(width, COLUMNS),), omega=omega,
        phase=phase, position=position, fraction=fraction, steps=steps, value=value, y=y, rows=rows,
        length=steps.shape[-1:].numel(), width=width,
    )  # fmt: skip


def periodic_embed_backward(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None, steps: Tensor,
    value: None, dy: Tensor, domega: Tensor | None, dphase: Tensor | None,
    dposition: Tensor | None, dfraction: Tensor | None,
) -> None:  # fmt: skip
    if dposition is not None:
        dposition.copy_(dy.sum_to_size(dposition.shape))
    if domega is None and dphase is None and dfraction is None:
        return
    rows, width = steps.numel(), dy.shape[-1]
    grid = blocks(width, COLUMNS), min(MOST_PARTIAL_SUMS, blocks(rows, ROWS))
    sums = dy.new_empty(grid[1], 2, width // 2, 2, dtype=torch.float64)
    with in_parts(grid[0], dfraction) as (dtimes,):
        launch(
            periodic_embed_backward_kernel, grid, omega=omega, phase=phase, fraction=fraction,
            steps=steps, dy=dy, sums=sums, dtimes=dtimes, rows=rows, width=width,
        )  # fmt: skip
    for gradient, total in zip((domega, dphase), sums.sum((0, 3)), strict=True):
        if gradient is not None:
            gradient.copy_(total)
