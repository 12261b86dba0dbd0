"""The periodic embedding. Angles are counted in turns, in float64, until their whole part is gone.

A sine is the cosine a quarter turn earlier, so all columns run one polynomial, and stores coalesce.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch
from .sums import in_parts
from .tiles import block_of, load, load_matrix, load_vector, span, split_block, store_matrix

ROWS, COLUMNS, MOST_PARTIAL_SUMS = 16, 32, 128


@triton.jit
def times(steps: tl.tensor, fraction: tl.tensor, i: tl.tensor, rows: tl.tensor) -> tl.tensor:
    t = tl.load(steps + i, i < rows, 0).to(tl.float64)
    if fraction is not None:
        t += load_vector(fraction, i, rows).to(tl.float64)
    return t[:, None]


@triton.jit
def waves(
    omega: tl.tensor, phase: tl.tensor, t: tl.tensor, j: tl.tensor, width: tl.tensor,
    LEAD: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    rate = load(omega + j // 2, j < width).to(tl.float64)[None, :]
    start = load(phase + j // 2, j < width).to(tl.float64)[None, :]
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
    ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    i, j = split_block(width, ROWS, COLUMNS)
    total = waves(omega, phase, times(steps, fraction, i, rows), j, width, 0.0)
    if position is not None:
        total += load_matrix(position, i % length, j, length, width)
    if value is not None:
        total += load_matrix(value, i, j, rows, width)
    store_matrix(y, i, j, rows, width, total)


@triton.jit(do_not_specialize=["rows"])
def periodic_embed_backward_kernel(
    omega: tl.tensor, phase: tl.tensor, fraction: tl.tensor, steps: tl.tensor, dy: tl.tensor,
    sums: tl.tensor, dtimes: tl.tensor, rows: tl.tensor, width: tl.tensor, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Grid axis 1 strides over the rows.

    `sums` is float64 `[programs, 2, width]`: ω, then phase. `dtimes` is `[column blocks, rows]`.
    """
    j = block_of(0, COLUMNS)
    timed, plain = tl.zeros([ROWS, COLUMNS], tl.float64), tl.zeros([ROWS, COLUMNS], tl.float64)
    for block in range(tl.program_id(1), tl.cdiv(rows, ROWS), tl.num_programs(1)):
        i = span(tl.cast(block, tl.int64) * ROWS, ROWS)
        t = times(steps, fraction, i, rows)
        grad = waves(omega, phase, t, j, width, 0.25) * load_matrix(dy, i, j, rows, width)
        timed += grad.to(tl.float64) * t
        plain += grad.to(tl.float64)
        if dtimes is not None:
            along = tl.sum(grad * load(omega + j // 2, j < width)[None, :], 1)
            tl.store(dtimes + tl.program_id(0).to(tl.int64) * rows + i, along, i < rows)
    at = sums + tl.program_id(1).to(tl.int64) * 2 * width + j
    tl.store(at, tl.sum(timed, 0), j < width)
    tl.store(at + width, tl.sum(plain, 0), j < width)


def periodic_embed_forward(
    omega: Tensor, phase: Tensor, position: Tensor | None, fraction: Tensor | None, steps: Tensor,
    value: Tensor | None, y: Tensor,
) -> None:  # fmt: skip
    rows, width = steps.numel(), y.shape[-1]
    launch(
        periodic_embed_forward_kernel, (blocks(rows, ROWS) * blocks(width, COLUMNS),), omega=omega,
        phase=phase, position=position, fraction=fraction, steps=steps, value=value, y=y, rows=rows,
        length=steps.shape[-1:].numel(), width=width, ROWS=ROWS, COLUMNS=COLUMNS,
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
            steps=steps, dy=dy, sums=sums, dtimes=dtimes, rows=rows, width=width, ROWS=ROWS,
            COLUMNS=COLUMNS,
        )  # fmt: skip
    for gradient, total in zip((domega, dphase), sums.sum((0, 3)), strict=True):
        if gradient is not None:
            gradient.copy_(total)
