"""What lies between a perceptron's two matmuls: activation and dropout, in one pass."""

import triton
import triton.language as tl
from tsfast.kernels.dropout import drop
from tsfast.kernels.tiles import block_of


@triton.jit
def activate(
    x: tl.tensor, dy: tl.tensor, result: tl.tensor, count: tl.tensor, mask: tl.tuple,
    GELU: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Writes y, or dx if dy is given."""
    i = block_of(0, BLOCK)
    before = tl.load(x + i, i < count, 0.0)
    if GELU:
        cumulative = 0.5 + 0.5 * tl.erf(before * 0.7071067811865476)
        value = before * cumulative
        slope = cumulative + before * tl.exp(-0.5 * before * before) * 0.3989422804014327
    else:
        value, slope = tl.where(before < 0, 0.0, before), tl.where(before <= 0, 0.0, 1.0)
    if dy is not None:
        value = slope * tl.load(dy + i, i < count, 0.0)
    tl.store(result + i, drop(value, i, mask), i < count)
