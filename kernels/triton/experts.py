"""A mixture of experts, `y[t] = Σ_j weights[t, j] · dropout(MLP_e(x[t]))` for `e = experts[t, j]`.

The matmuls are in mlp.py. Here the slots `t·k + j` are sorted by expert, into a plan of three
parts: the slots in that order, where each expert begins among them, and the expert of each tile of
rows. Expert e's tiles begin at `starts[e] // ROWS + e`, which leaves it enough whatever the others
get. The grid covers the most tiles that there can be, so the host never reads the plan.
"""

import triton
import triton.language as tl
from torch import Tensor

from .dropout import Mask, drop, dropout_mask
from .launch import blocks, launch
from .mlp import ROWS, UNITS, Mlp, Slots
from .sums import floats, sum_into
from .tiles import load, matrix, own_block, span, store, vector

BLOCK, SLOTS, COLUMNS = tl.constexpr(2048), tl.constexpr(32), tl.constexpr(32)


@triton.jit(do_not_specialize=["slots", "tiles"])
def moe_mlp_dispatch_kernel(
    experts: tl.tensor, plan: tl.tensor, slots: tl.tensor, tiles: tl.tensor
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
        tl.store(plan + end + tl.cumsum(own, 0) - 1, slot, own == 1)
        end += tl.sum(own)
    starts = plan + slots
    tl.store(starts + expert, start)
    tl.store(starts + count, end, expert == count - 1)
    stop = tl.where(expert == count - 1, tiles, end // ROWS + expert + 1)
    for first in range(start // ROWS + expert, stop, BLOCK):
        tile = span(first, BLOCK)
        tl.store(starts + count + 1 + tile, expert + tl.zeros([BLOCK], tl.int64), tile < stop)


@triton.jit(do_not_specialize=["slots"])
def moe_mlp_spread_kernel(
    dy: tl.tensor, experts: tl.tensor, b2: tl.tensor, drows: tl.tensor, along_bias: tl.tensor,
    slots: tl.tensor, count: tl.tensor, width: tl.tensor, k: tl.tensor, mask: Mask,
) -> None:  # fmt: skip
    """Takes dy back through each slot's dropout, and gives its inner product with b2."""
    slot, along = own_block(0, SLOTS), tl.zeros([SLOTS, COLUMNS], tl.float32)
    expert = tl.load(experts + slot, slot < slots, 0)
    for first in range(0, width, COLUMNS):
        j = span(first, COLUMNS)
        tile = matrix(slot, j, slots, width)
        grad = drop(load(dy, matrix(slot // k, j, slots // k, width)), tile.at, mask)
        store(drows, tile, grad)
        along += grad * load(b2, matrix(expert, j, count, width))
    store(along_bias, vector(slot, slots), tl.sum(along, 1))


def moe_mlp_forward(
    x: Tensor, weights: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None,
    w_gate: Tensor | None, experts: Tensor, seed: Tensor | None, hidden_seed: Tensor | None,
    p: float, hidden_p: float, activation: int, bfloat16: bool, y: Tensor, saved: Tensor,
    plan: Tensor,
) -> None:  # fmt: skip
    slots, count, mask = experts.numel(), len(w1), dropout_mask(hidden_p, hidden_seed)
    routed = Slots(slots, y.dtype, experts.shape[1], count, plan)
    launch(
        moe_mlp_dispatch_kernel, (count,), experts=experts, plan=plan, slots=slots,
        tiles=len(plan) - slots - count - 1, bounds={"experts": (experts, count)}, num_warps=8,
    )  # fmt: skip
    mlp = Mlp(routed, x, w1, b1, w2, b2, activation, mask, w_gate, weights)
    mlp.forward(y, dropout_mask(p, seed))


def moe_mlp_backward(
    x: Tensor, weights: Tensor, w1: Tensor, b1: Tensor | None, w2: Tensor, b2: Tensor | None,
    w_gate: Tensor | None, experts: Tensor, seed: Tensor | None, hidden_seed: Tensor | None,
    p: float, hidden_p: float, activation: int, bfloat16: bool, saved: Tensor, plan: Tensor,
    dy: Tensor, dx: Tensor | None, dweights: Tensor | None, dw1: Tensor | None, db1: Tensor | None,
    dw2: Tensor | None, db2: Tensor | None, dw_gate: Tensor | None,
) -> None:  # fmt: skip
    (tokens, k), (count, width, hidden) = experts.shape, w2.shape
    slots, mask = tokens * k, dropout_mask(hidden_p, hidden_seed)
    routed = Slots(slots, dy.dtype, k, count, plan)
    mlp = Mlp(routed, x.contiguous(), w1, b1, w2, b2, activation, mask, w_gate, weights)
    # A routing weight's gradient has a part from each tile of hidden units, after one from b2.
    parts = floats(x, blocks(hidden, UNITS) + 1, tokens, k)
    drows, wanted = dy.new_empty(slots, width), dweights is not None
    launch(
        moe_mlp_spread_kernel, (blocks(slots, SLOTS),), dy=dy, experts=experts, b2=b2, drows=drows,
        along_bias=parts[0] if wanted else None, slots=slots, count=count, width=width, k=k,
        mask=dropout_mask(p, seed),
    )  # fmt: skip
    mlp.backward(drows, dx, dw1, db1, dw2, db2, dw_gate, parts[1:] if wanted else None)
    sum_into(dweights, parts)
