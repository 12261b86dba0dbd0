"""Grouped matmuls for a mixture of experts, with the gather and the scatter fused.

A slot is one choice `t·k + j`. A plan is `(order, starts, tile_expert)`: the slots sorted by
expert, where each expert begins among them, and the expert of each tile of rows. Expert e's tiles
begin at `starts[e] // ROWS + e`, which leaves it enough whatever the others get. The grid covers
the most tiles that there can be, so the host never reads the plan.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import drop, mask
from .feed_forward import activated
from .indices import checked_by
from .launch import blocks, dense, launch, strided
from .tiles import (
    block_of,
    kernel,
    load_matrix,
    span,
    split_block,
    store_matrix,
)


@triton.jit
def load_rows(
    x: tl.tensor, rows: tl.tensor, used: tl.tensor, j: tl.tensor, width: tl.tensor
) -> tl.tensor:
    return tl.load(
        x + rows[:, None] * width + j[None, :], used[:, None] & (j < width)[None, :], 0.0
    )


@triton.jit
def load_units(
    hidden: tl.tensor, rows: tl.tensor, slots: tl.tensor, used: tl.tensor, j: tl.tensor,
    width: tl.tensor, mask: tl.tuple, KIND: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Rows of the hidden layer, activated and dropped."""
    values = activated(load_rows(hidden, rows, used, j, width), KIND)[0]
    values = drop(values, slots[:, None] * width + j[None, :], mask)
    return tl.where(used[:, None] & (j < width)[None, :], values, 0.0)


@kernel
def moe_mlp_dispatch_kernel(
    experts: tl.tensor, plan: tl.tuple, slots: tl.tensor, ROWS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """Writes the plan by a stable counting sort. Each expert's program reads all the slots."""
    expert, count = tl.program_id(0), tl.num_programs(0)
    below = tl.zeros([BLOCK], tl.int32)
    for first in range(0, slots, BLOCK):
        slot = span(first, BLOCK)
        chosen = tl.load(experts + slot, slot < slots, count - 1)
        tl.device_assert((chosen >= 0) & (chosen < count), "experts is out of range")
        below += (chosen < expert).to(tl.int32)
    start = tl.sum(below).to(tl.int64)
    end = start
    for first in range(0, slots, BLOCK):
        slot = span(first, BLOCK)
        own = (tl.load(experts + slot, slot < slots, -1) == expert).to(tl.int32)
        tl.store(plan[0] + end + tl.cumsum(own, 0) - 1, slot, own == 1)
        end += tl.sum(own)
    tl.store(plan[1] + expert, start)
    tl.store(plan[1] + count, end, expert == count - 1)
    last = end // ROWS + expert
    for first in range(start // ROWS + expert, last + 1, BLOCK):
        tiles = span(first, BLOCK)
        tl.store(plan[2] + tiles, expert + tl.zeros([BLOCK], tl.int64), tiles <= last)


@kernel
def grouped_matmul_kernel(
    x: tl.tensor, weight: tl.tuple, bias: tl.tensor, active: tl.tensor, gates: tl.tensor,
    result: tl.tensor, gated: tl.tensor, plan: tl.tuple, size: tl.tuple, mask: tl.tuple,
    hidden_mask: tl.tuple, KIND: tl.constexpr, INTO_HIDDEN: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """One layer, forward or backward; weight is `[expert, column, depth]`.

    The hidden layer is held in sorted order, before its activation. Into it, row `slot // share`
    of x is gathered, and with `active` the result goes back through the activation of those units.
    Out of it, x is activated, and results scatter to their slots, and also to `gated` times their
    gate. `size` is (columns, depth, share).
    """
    columns, depth, share = size
    tile = tl.program_id(0).to(tl.int64)
    expert = tl.load(plan[2] + tile)
    start, end = tl.load(plan[1] + expert), tl.load(plan[1] + expert + 1)
    start += (tile - expert - start // ROWS) * ROWS
    if start < end:
        i = span(start, ROWS)
        used, j = i < end, block_of(1, COLUMNS)
        slots = tl.load(plan[0] + i, used, 0)
        total = tl.zeros([ROWS, COLUMNS], tl.float32)
        for first in range(0, depth, DEPTH):
            d = span(first, DEPTH)
            if INTO_HIDDEN:
                left = load_rows(x, slots // share, used, d, depth)
            else:
                left = load_units(x, i, slots, used, d, depth, hidden_mask, KIND)
            at = weight[0] + expert * weight[1] + j[None, :] * weight[2] + d[:, None] * weight[3]
            right = tl.load(at, (j < columns)[None, :] & (d < depth)[:, None], 0.0)
            total = tl.dot(left, right, total, input_precision=PRECISION)
        if bias is not None:
            total += tl.load(bias + expert * columns + j, j < columns, 0.0)[None, :]
        inside = used[:, None] & (j < columns)[None, :]
        place = slots[:, None] * columns + j[None, :]
        if INTO_HIDDEN:
            if active is not None:
                derivative = activated(load_rows(active, i, used, j, columns), KIND)[1]
                total = drop(tl.where(derivative == 0, 0.0, total * derivative), place, hidden_mask)
            tl.store(result + i[:, None] * columns + j[None, :], total, inside)
        else:
            total = drop(total, place, mask)
            tl.store(result + place, total, inside)
            if gated is not None:
                tl.store(gated + place, total * tl.load(gates + slots, used, 0.0)[:, None], inside)


@kernel
def grouped_outer_kernel(
    hidden: tl.tensor, x: tl.tensor, result: tl.tuple, hidden_sum: tl.tensor, x_sum: tl.tensor,
    plan: tl.tuple, size: tl.tuple, hidden_mask: tl.tuple, KIND: tl.constexpr,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`activation(hidden)ᵀ · x[slot // share]` over an expert's slots, and each factor's sum."""
    units, width, share = size
    h, j = split_block(width, ROWS, COLUMNS)
    expert = tl.program_id(1).to(tl.int64)
    start, end = tl.load(plan[1] + expert), tl.load(plan[1] + expert + 1)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    lefts, rights = tl.zeros([ROWS], tl.float32), tl.zeros([COLUMNS], tl.float32)
    for first in range(start, end, DEPTH):
        i = span(first, DEPTH)
        slots = tl.load(plan[0] + i, i < end, 0)
        left = load_units(hidden, i, slots, i < end, h, units, hidden_mask, KIND)
        right = load_rows(x, slots // share, i < end, j, width)
        total = tl.dot(tl.trans(left), right, total, input_precision=PRECISION)
        lefts += tl.sum(left, 0)
        rights += tl.sum(right, 0)
    if result is not None:
        at = result[0] + expert * result[1] + h[:, None] * result[2] + j[None, :] * result[3]
        tl.store(at, total, (h < units)[:, None] & (j < width)[None, :])
    if hidden_sum is not None:
        tl.store(hidden_sum + expert * units + h, lefts, (h < units) & (tl.min(j) == 0))
    if x_sum is not None:
        tl.store(x_sum + expert * width + j, rights, (j < width) & (tl.min(h) == 0))


@kernel
def moe_mlp_combine_kernel(
    rows: tl.tensor,
    gates: tl.tensor,
    y: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    k: tl.tensor,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    t, j = split_block(width, ROWS, COLUMNS)
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for choice in range(k):
        value = load_rows(rows, t * k + choice, t < tokens, j, width)
        if gates is not None:
            value *= tl.load(gates + t * k + choice, t < tokens, 0.0)[:, None]
        total += value
    store_matrix(y, t, j, tokens, width, total)


@kernel
def moe_mlp_combine_backward_kernel(
    dy: tl.tensor, rows: tl.tensor, gates: tl.tensor, drows: tl.tensor, dgates: tl.tensor,
    slots: tl.tensor, width: tl.tensor, k: tl.tensor, mask: tl.tuple,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """The backward of the gated sum and of the dropout before it."""
    s = block_of(0, ROWS)
    gate, along = tl.load(gates + s, s < slots, 0.0), tl.zeros([ROWS], tl.float32)
    for first in range(0, width, COLUMNS):
        j = span(first, COLUMNS)
        grad = load_rows(dy, s // k, s < slots, j, width)
        along += tl.sum(grad * load_matrix(rows, s, j, slots, width), 1)
        grad = drop(grad * gate[:, None], s[:, None] * width + j[None, :], mask)
        store_matrix(drows, s, j, slots, width, grad)
    if dgates is not None:
        tl.store(dgates + s, along, s < slots)


ROWS, COLUMNS, DEPTH = 32, 32, 16  # ops/experts.py sizes the plan by these ROWS
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}

Plan = tuple[Tensor, ...]


class Units(NamedTuple):
    """What follows the first layer. The default activation is the identity."""

    mask: Any = None
    activation: int = 8


UNCHANGED = Units()


def _layer(
    plan: Plan, x: Tensor, weight: Tensor, bias: Tensor | None, result: Tensor, gather: int = 0,
    active: Tensor | None = None, gates: Tensor | None = None, gated: Tensor | None = None,
    dropout: Any = None, units: Units = UNCHANGED,
) -> Tensor:  # fmt: skip
    """Into the hidden layer if `gather`, the number of slots that share a row of x, is given."""
    launch(
        grouped_matmul_kernel, (len(plan[2]), blocks(weight.shape[1], COLUMNS)),
        dense(x), strided(weight), dense(bias), active, dense(gates), result, gated, plan,
        (*weight.shape[1:], gather), dropout, *units, INTO_HIDDEN=gather > 0, DEPTH=DEPTH, **TILE,
    )  # fmt: skip
    return result


def _outer(
    plan: Plan, hidden: Tensor, x: Tensor, share: int, result: Tensor | None, *sums: Any,
    units: Units = UNCHANGED,
) -> None:  # fmt: skip
    count, width = hidden.shape[1], x.shape[1]
    launch(
        grouped_outer_kernel, (blocks(count, ROWS) * blocks(width, COLUMNS), len(plan[1]) - 1),
        hidden, dense(x), strided(result), *sums, plan, (count, width, share), *units,
        DEPTH=DEPTH, **TILE,
    )  # fmt: skip


def _sum_choices(rows: Tensor, gates: Tensor | None, k: int, y: Tensor) -> None:
    grid = (blocks(len(y), ROWS) * blocks(y.shape[1], COLUMNS),)
    launch(moe_mlp_combine_kernel, grid, rows, dense(gates), y, *y.shape, k, **TILE)


def _hidden_in(saved: Tensor, slots: int) -> Tensor:
    return saved.contiguous() if len(saved) else saved.new_empty(slots, saved.shape[1])


def grouped_moe_mlp_forward(
    x: Tensor, gates: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, experts: Tensor,
    seed: Tensor | None, hidden_seed: Tensor | None, p: float, hidden_p: float, activation: int,
    y: Tensor, rows: Tensor, saved: Tensor, *plan: Tensor,
) -> None:  # fmt: skip
    k, units = experts.shape[1], Units(mask(hidden_p, hidden_seed), activation)
    launch(
        moe_mlp_dispatch_kernel, (len(w1),), dense(experts), plan, len(rows), ROWS=ROWS, BLOCK=2048,
        num_warps=8, **checked_by(moe_mlp_dispatch_kernel, {"experts": (experts, len(w1))}),
    )  # fmt: skip
    hidden = _layer(plan, x, w1, b1, _hidden_in(saved, len(rows)), gather=k)
    gated = y if k == 1 else None
    _layer(plan, hidden, w2, b2, rows, gates=gates, gated=gated, dropout=mask(p, seed), units=units)
    if k > 1:
        _sum_choices(rows, gates, k, y)


def grouped_moe_mlp_backward(
    x: Tensor, gates: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, experts: Tensor,
    seed: Tensor | None, hidden_seed: Tensor | None, p: float, hidden_p: float, activation: int,
    rows: Tensor, saved: Tensor, order: Tensor, starts: Tensor, tiles: Tensor, dy: Tensor,
    dx: Tensor | None, dgates: Tensor | None, dw1: Tensor | None, db1: Tensor | None,
    dw2: Tensor | None, db2: Tensor | None,
) -> None:  # fmt: skip
    plan, k, slots = (order, starts, tiles), experts.shape[1], len(rows)
    units = Units(mask(hidden_p, hidden_seed), activation)
    drows, hidden = rows.new_empty(rows.shape), _hidden_in(saved, slots)
    launch(
        moe_mlp_combine_backward_kernel, (blocks(slots, ROWS),), *map(dense, (dy, rows, gates)),
        drows,
        dgates, *rows.shape, k, mask(p, seed), **TILE,
    )  # fmt: skip
    if not len(saved):
        _layer(plan, x, w1, b1, hidden, gather=k)
    if dw2 is not None or db2 is not None:
        _outer(plan, hidden, drows, 1, None if dw2 is None else dw2.mT, None, db2, units=units)
    if dx is None and dw1 is None and db1 is None:
        return
    dhidden = torch.empty_like(hidden)
    _layer(plan, drows, w2.mT, None, dhidden, gather=1, active=hidden, units=units)
    if dw1 is not None or db1 is not None:
        _outer(plan, dhidden, x, k, dw1, db1, None)
    if dx is not None:
        back = _layer(plan, dhidden, w1.mT, None, dx if k == 1 else x.new_empty(slots, x.shape[1]))
        if k > 1:
            _sum_choices(back, None, k, dx)
