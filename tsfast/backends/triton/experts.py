"""Launchers for the mixture of experts. kernels/experts.py describes slots and plans."""

from typing import Any

import torch
from torch import Tensor

from tsfast.backends.triton.dropout import mask
from tsfast.backends.triton.launch import blocks, dense, launch, strided
from tsfast.kernels import experts as kernels

ROWS, COLUMNS, DEPTH = 32, 32, 16
TILE = {"ROWS": ROWS, "COLUMNS": COLUMNS}

Plan = tuple[Tensor, Tensor, Tensor, Tensor]


def _plan(experts: Tensor, count: int) -> Plan:
    owners, order = experts.flatten().sort(stable=True)
    starts = torch.searchsorted(owners, torch.arange(count + 1, device=owners.device))
    tiles = (starts.diff() + ROWS - 1) // ROWS
    ends, every = tiles.cumsum(0), torch.arange(len(order) // ROWS + count, device=owners.device)
    return order, starts, ends - tiles, torch.searchsorted(ends, every, right=True)


def _layer(
    plan: Plan, x: Tensor, weight: Tensor, bias: Tensor | None, result: Tensor, gather: int = 0,
    active: Tensor | None = None, gates: Tensor | None = None, gated: Tensor | None = None,
    dropout: Any = None,
) -> Tensor:  # fmt: skip
    """Into the hidden layer if `gather`, the number of slots that share a row of x, is given."""
    launch(
        kernels.grouped_matmul, (len(plan[3]), blocks(weight.shape[1], COLUMNS)),
        dense(x), strided(weight), dense(bias), active, dense(gates), result, gated, plan,
        (*weight.shape, gather), dropout, INTO_HIDDEN=gather > 0, DEPTH=DEPTH, **TILE,
    )  # fmt: skip
    return result


def _outer(
    plan: Plan, hidden: Tensor, x: Tensor, share: int, result: Tensor | None, *sums: Any
) -> None:
    units, width = hidden.shape[1], x.shape[1]
    launch(
        kernels.grouped_outer, (blocks(units, ROWS) * blocks(width, COLUMNS), len(plan[2])),
        hidden, dense(x), strided(result), *sums, plan, (units, width, share), DEPTH=DEPTH, **TILE,
    )  # fmt: skip


def _sum_choices(rows: Tensor, gates: Tensor | None, k: int, y: Tensor) -> None:
    grid = (blocks(len(y), ROWS) * blocks(y.shape[1], COLUMNS),)
    launch(kernels.sum_choices, grid, rows, dense(gates), y, *y.shape, k, **TILE)


def _hidden_in(saved: Tensor, slots: int) -> Tensor:
    return saved.contiguous() if len(saved) else saved.new_empty(slots, saved.shape[1])


def mixture_forward(
    x: Tensor, gates: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, experts: Tensor,
    seed: Tensor | None, p: float, y: Tensor, rows: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    plan, k = _plan(experts, len(w1)), experts.shape[1]
    hidden = _layer(plan, x, w1, b1, _hidden_in(saved, len(rows)), gather=k)
    _layer(
        plan, hidden, w2, b2, rows, gates=gates, gated=y if k == 1 else None, dropout=mask(p, seed)
    )
    if k > 1:
        _sum_choices(rows, gates, k, y)


def mixture_backward(
    x: Tensor, gates: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor, experts: Tensor,
    seed: Tensor | None, p: float, rows: Tensor, saved: Tensor, dy: Tensor,
    dx: Tensor | None, dgates: Tensor | None, dw1: Tensor | None, db1: Tensor | None,
    dw2: Tensor | None, db2: Tensor | None,
) -> None:  # fmt: skip
    plan, k, slots = _plan(experts, len(w1)), experts.shape[1], len(rows)
    drows, hidden = rows.new_empty(rows.shape), _hidden_in(saved, slots)
    launch(
        kernels.spread_choices, (blocks(slots, ROWS),), *map(dense, (dy, rows, gates)), drows,
        dgates, *rows.shape, k, mask(p, seed), **TILE,
    )  # fmt: skip
    if not len(saved):
        _layer(plan, x, w1, b1, hidden, gather=k)
    if dw2 is not None or db2 is not None:
        _outer(plan, hidden, drows, 1, None if dw2 is None else dw2.mT, None, db2)
    if dx is None and dw1 is None and db1 is None:
        return
    dhidden = _layer(plan, drows, w2.mT, None, torch.empty_like(hidden), gather=1, active=hidden)
    if dw1 is not None or db1 is not None:
        _outer(plan, dhidden, x, k, dw1, db1, None)
    if dx is not None:
        back = _layer(plan, dhidden, w1.mT, None, dx if k == 1 else x.new_empty(slots, x.shape[1]))
        if k > 1:
            _sum_choices(back, None, k, dx)
