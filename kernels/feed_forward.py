"""What lies between a perceptron's two matmuls: activation and dropout, in one pass."""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.tiles import block_of, kernel, tanh


@triton.jit
def logistic(x: tl.tensor) -> tl.tuple:
    decay = tl.exp(-tl.abs(x))
    larger = 1 / (1 + decay)
    return tl.where(x < 0, decay * larger, larger), decay * larger * larger


@triton.jit
def activated(x: tl.tensor, KIND: tl.constexpr) -> tl.tuple:
    """The value and the slope. KIND counts as csrc/activation.h does."""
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
