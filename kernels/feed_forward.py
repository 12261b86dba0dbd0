"""An MLP's matmuls, which activate what they read, and activation with dropout alone."""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.tiles import block_of, kernel, span, split_block, tanh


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
def activate(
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
def layer_product(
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
