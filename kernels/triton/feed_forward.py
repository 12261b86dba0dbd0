"""An MLP's matmuls, which activate what they read, and activation with dropout alone."""

from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from .dropout import BLOCK, drop, mask
from .launch import blocks, dense, launch, strided
from .tiles import block_of, kernel, span, split_block, tanh
from .tuning import Tile, with_best_tile


@triton.jit
def logistic(x: tl.tensor) -> tl.tuple:
    decay = tl.exp(-tl.abs(x))
    larger = 1 / (1 + decay)
    return tl.where(x < 0, decay * larger, larger), decay * larger * larger


@triton.jit
def activated(x: tl.tensor, KIND: tl.constexpr) -> tl.tuple:
    """The value and the derivative. KIND counts as csrc/ops/activation.h does."""
    if KIND == 0:
        value, slope = tl.where(x < 0, 0.0, x), tl.where(x <= 0, 0.0, 1.0)
    elif KIND == 1:
        cumulative = 0.5 + 0.5 * tl.erf(x * 0.7071067811865476)
        value, slope = x * cumulative, cumulative + x * tl.exp(-0.5 * x * x) * 0.3989422804014327
    elif KIND == 2:
        near = tl.minimum(tl.maximum(x, -20.0), 20.0)
        gate, rise = logistic(near * (1.59576912 + 0.07135481627 * near * near))
        value, slope = x * gate, gate + near * rise * (1.59576912 + 0.2140644488 * near * near)
    elif KIND == 3:
        gate, rise = logistic(x)
        value, slope = x * gate, gate + x * rise
    elif KIND == 4:
        value = tanh(x)
        slope = 1 - value * value
    elif KIND == 5:
        value, slope = logistic(x)
    elif KIND == 6:
        slope = tl.where(x > 0, 1.0, 0.01)
        value = x * slope
    elif KIND == 7:
        below = tl.where(x > 0, 0.0, x)
        half = tanh(below / 2)  # exp(x) - 1 would cancel near zero
        value, slope = tl.where(x > 0, x, 2 * half / (1 - half)), tl.exp(below)
    else:
        value, slope = x, tl.full(x.shape, 1.0, tl.float32)
    return value, slope


@kernel
def activation_dropout_kernel(
    x: tl.tensor, dy: tl.tensor, result: tl.tensor, count: tl.tensor, mask: tl.tuple,
    KIND: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes y, or dx if dy is given."""
    i = block_of(0, BLOCK)
    value, slope = activated(tl.load(x + i, i < count, 0.0), KIND)
    if dy is not None:
        value = slope * tl.load(dy + i, i < count, 0.0)
    tl.store(result + i, drop(value, i, mask), i < count)


@triton.jit
def load_factor(
    x: tl.tuple, i: tl.tensor, j: tl.tensor, inside: tl.tensor, mask: tl.tuple,
    KIND: tl.constexpr, HIDDEN: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    at = i[:, None] * x[1] + j[None, :] * x[2]
    values = tl.load(x[0] + at, inside, 0.0)
    if HIDDEN:  # it is contiguous, so an offset is a position in the mask
        values = tl.where(inside, drop(activated(values, KIND)[0], at, mask), 0.0)
    return values


@kernel
def feed_forward_kernel(
    a: tl.tuple, b: tl.tuple, bias: tl.tensor, hidden: tl.tensor, c: tl.tensor, sums: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, count: tl.tensor, others: tl.tensor, pitch: tl.tensor,
    mask: tl.tuple,
    KIND: tl.constexpr, HIDDEN_A: tl.constexpr, HIDDEN_B: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """c = a · b + bias, over a depth of `count`. A HIDDEN factor is activated and dropped first.

    With `hidden`, c goes back through those two. Grid axis 1 cuts the depth into parts of `others`,
    whose results lie `pitch` apart. `sums` gets the sums of a's rows in the same way.
    """
    i, j = split_block(columns, ROWS, COLUMNS)
    part = tl.program_id(1).to(tl.int64)
    total, along = tl.zeros([ROWS, COLUMNS], tl.float32), tl.zeros([ROWS], tl.float32)
    for first in range(0, tl.minimum(others, count - tl.program_id(1) * others), DEPTH):
        d = part * others + span(first, DEPTH)
        left = load_factor(
            a, i, d, (i < rows)[:, None] & (d < count)[None, :], mask, KIND, HIDDEN_A
        )
        inside = (d < count)[:, None] & (j < columns)[None, :]
        right = load_factor(b, d, j, inside, mask, KIND, HIDDEN_B)
        total = tl.dot(left, right, total, input_precision=PRECISION)
        if sums is not None:
            along += tl.sum(left, 1)
    at, present = i[:, None] * columns + j[None, :], (i < rows)[:, None] & (j < columns)[None, :]
    if bias is not None:
        total += tl.load(bias + j, j < columns, 0.0)[None, :]
    if hidden is not None:
        total = drop(total * activated(tl.load(hidden + at, present, 0.0), KIND)[1], at, mask)
    tl.store(c + part * pitch + at, total, present)
    if sums is not None:
        tl.store(sums + part * pitch + i, along, (i < rows) & (tl.min(j) == 0))


TILES = (
    {"ROWS": 64, "COLUMNS": 32, "DEPTH": 16, "num_warps": 4},
    {"ROWS": 64, "COLUMNS": 64, "DEPTH": 16, "num_warps": 8},
    {"ROWS": 128, "COLUMNS": 32, "DEPTH": 16, "num_warps": 8},
)
_PROGRAMS, _SHORTEST_PART = 256, 128  # of a weight's gradient, whose depth is the batch


def activation_dropout_backward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, dy: Tensor | None, dx: Tensor
) -> None:
    args = dense(x), dense(dy), dx, x.numel(), mask(p, seed)
    launch(
        activation_dropout_kernel, (blocks(x.numel(), BLOCK),), *args, KIND=activation, BLOCK=BLOCK
    )


def activation_dropout_forward(
    x: Tensor, seed: Tensor | None, activation: int, p: float, y: Tensor
) -> None:
    activation_dropout_backward(x, seed, activation, p, None, y)


def _product(
    a: Tensor, b: Tensor, c: Tensor, bias: Tensor | None = None, hidden: Tensor | None = None,
    between: Any = (0, None), reads: str = "", sums: Tensor | None = None,
) -> None:  # fmt: skip
    """`reads` names the factor that is the hidden layer. With `sums`, c has a row for each part."""
    (rows, depth), columns = a.shape, b.shape[1]
    parts, pitch = (1, 0) if sums is None else (len(c), c.stride(0))
    each = blocks(depth, parts * _SHORTEST_PART) * _SHORTEST_PART

    def run(tile: Tile) -> None:
        launch(
            feed_forward_kernel,
            (blocks(rows, tile["ROWS"]) * blocks(columns, tile["COLUMNS"]), parts),
            strided(a), strided(b), dense(bias), hidden, c, sums, rows, columns, depth, each, pitch,
            between[1], KIND=between[0], HIDDEN_A=reads == "a", HIDDEN_B=reads == "b", **tile,
        )  # fmt: skip

    key = "layer", depth if sums is None else rows, columns, reads, hidden is None, sums is None
    with_best_tile(key, a.device, TILES, run)


def _rows(x: Tensor) -> Tensor:
    return x.contiguous().view(-1).view(x.shape[:2])


def _hidden(saved: Tensor, x: Tensor, width: int) -> Tensor:
    if not saved.numel():
        return x.new_empty(len(x), width)
    return saved.flatten()[: len(x) * width].view(-1, width)


def feed_forward_forward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, y: Tensor, saved: Tensor,
) -> None:  # fmt: skip
    hidden = _hidden(saved, x, len(w1))
    if saved.numel() > hidden.numel():
        saved.flatten()[hidden.numel() :].zero_()
    _product(_rows(x), w1.T, hidden, b1)
    _product(hidden, w2.T, y, b2, between=(activation, mask(p, seed)), reads="a")


def feed_forward_backward(
    x: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None, seed: Tensor | None,
    activation: int, p: float, saved: Tensor, dy: Tensor, dx: Tensor | None,
    *dweights: Tensor | None,
) -> None:  # fmt: skip
    x, dy, between = _rows(x), _rows(dy), (activation, mask(p, seed))
    hidden = _hidden(saved, x, len(w1))
    if not saved.numel():
        _product(x, w1.T, hidden, b1)
    dhidden = torch.empty_like(hidden)
    _product(dy, w2, dhidden, hidden=hidden, between=between)
    if dx is not None:
        _product(dhidden, w1, dx)
    if all(dweight is None for dweight in dweights):
        return
    sizes = w1.numel(), len(w1), w2.numel(), len(w2)
    tiles = blocks(len(w1), 64) * blocks(min(w1.shape[1], len(w2)), 32)
    parts = x.new_empty(min(blocks(_PROGRAMS, tiles), blocks(len(x), _SHORTEST_PART)), sum(sizes))
    first, first_bias, second, second_bias = parts.split(sizes, 1)
    _product(dhidden.T, x, first, sums=first_bias)
    _product(dy.T, hidden, second, between=between, reads="b", sums=second_bias)
    into = [
        x.new_empty(n) if d is None else d.view(n) for d, n in zip(dweights, sizes, strict=True)
    ]
    torch.split_with_sizes_copy(parts.sum(0), sizes, out=into)
