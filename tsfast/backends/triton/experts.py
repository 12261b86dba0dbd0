"""Launchers for the mixture of experts. kernels/experts.py describes slots and plans."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.indices import checked_by
from tsfast.backends.triton.launch import blocks, dense, launch, strided
from tsfast.kernels import experts as kernels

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
        kernels.grouped_matmul, (len(plan[2]), blocks(weight.shape[1], COLUMNS)),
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
        kernels.grouped_outer, (blocks(count, ROWS) * blocks(width, COLUMNS), len(plan[1]) - 1),
        hidden, dense(x), strided(result), *sums, plan, (count, width, share), *units,
        DEPTH=DEPTH, **TILE,
    )  # fmt: skip


def _sum_choices(rows: Tensor, gates: Tensor | None, k: int, y: Tensor) -> None:
    grid = (blocks(len(y), ROWS) * blocks(y.shape[1], COLUMNS),)
    launch(kernels.sum_choices, grid, rows, dense(gates), y, *y.shape, k, **TILE)


def _hidden_in(saved: Tensor, slots: int) -> Tensor:
    return saved.contiguous() if len(saved) else saved.new_empty(slots, saved.shape[1])


def grouped_moe_mlp_forward(
    x: Tensor, gates: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, experts: Tensor,
    seed: Tensor | None, hidden_seed: Tensor | None, p: float, hidden_p: float, activation: int,
    y: Tensor, rows: Tensor, saved: Tensor, *plan: Tensor,
) -> None:  # fmt: skip
    k, units = experts.shape[1], Units(mask(hidden_p, hidden_seed), activation)
    launch(
        kernels.dispatch, (len(w1),), dense(experts), plan, len(rows), ROWS=ROWS, BLOCK=2048,
        num_warps=8, **checked_by(kernels.dispatch, {"experts": (experts, len(w1))}),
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
        kernels.spread_choices, (blocks(slots, ROWS),), *map(dense, (dy, rows, gates)), drows,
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
