"""The matmuls of `feed_forward` and `moe_mlp`, with the activation, gather and scatter fused.

    units = dropout(activation(x·w1ᵀ + b1)),  or  dropout(activation(x·w_gateᵀ) ∘ (x·w1ᵀ + b1))
    y     = units·w2ᵀ + b2

A slot is one row of the hidden layer: a token, or with k experts for each token the choice
`t·k + j`. Weights have a leading axis of experts. With a `plan` (experts.py), a tile holds slots
of one expert, and reads and writes their rows where they lie. Without one, there is one expert.
The linear layers of routing and of the patch embedding are such matmuls too.

The activation and the mask are applied to a finished tile, so each is computed once, and the loops
only load and multiply. Backward forms the units again from x, so no activation is saved.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from .activation import activated, through_activation
from .dropout import Mask, drop
from .launch import blocks, dot_precision, launch, power_of_two, warps_for
from .series import offsets
from .sums import in_parts, sum_into
from .tiles import Tile, dot, load, matrix, own_block, own_tile, span, store, vector

ROWS, WIDEST, DEPTH_BYTES = tl.constexpr(64), 64, 64
UNITS = 32  # columns of a tile of the hidden layer, where backward holds up to three at once
# The sum over slots in a weight's gradient is cut into parts, until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 1024, 256


class Weight(NamedTuple):
    data: tl.tensor
    expert_stride: tl.tensor
    output_stride: tl.tensor
    input_stride: tl.tensor


class Patches(NamedTuple):
    """A `Series` that stands for the matrix of its patches. The last step repeats."""

    data: tl.tensor
    batch_stride: tl.tensor
    step_stride: tl.tensor
    channel_stride: tl.tensor
    length: tl.tensor
    channels: tl.tensor
    each: tl.tensor  # patches of one series
    stride: tl.tensor


@triton.jit
def load_rows(
    x: tl.tensor, i: tl.tensor, d: tl.tensor, rows: tl.tensor, inputs: tl.tensor
) -> tl.tensor:
    """`[i, d]` of a row-major matrix, or of `Patches`."""
    tile = matrix(i, d, rows, inputs)
    if isinstance(x, tl.tensor):
        values = load(x, tile)
    else:
        t = tl.minimum(i[:, None] % x.each * x.stride + d[None, :], x.length - 1)
        at = offsets(x, i[:, None] // x.each, t, x.channels)
        values = load(x.data, Tile(at, tile.inside))
    return values


@triton.jit
def slots_at(plan: tl.tensor, i: tl.tensor, end: tl.tensor, slots: tl.tensor) -> tl.tensor:
    """The slots at the places i of the plan's order. From `end` on they are out of range."""
    return i if plan is None else tl.load(plan + i, i < end, slots)


@triton.jit
def places_of(plan: tl.tensor, expert: tl.tensor, slots: tl.tensor) -> tl.tuple:
    """Where an expert's slots begin and end in the plan's order."""
    if plan is None:
        start, end = tl.zeros([], tl.int64), slots.to(tl.int64)
    else:
        start, end = tl.load(plan + slots + expert), tl.load(plan + slots + expert + 1)
    return start, end


@triton.jit
def own_slots(plan: tl.tensor, slots: tl.tensor, experts: tl.tensor) -> tl.tuple:
    """The expert and the slots of the tile on grid axis 0, and whether it has any."""
    tile, expert = tl.program_id(0).to(tl.int64), tl.zeros([], tl.int64)
    if plan is not None:
        expert = tl.load(plan + slots + experts + 1 + tile)
    start, end = places_of(plan, expert, slots)
    start += (tile - expert - start // ROWS) * ROWS
    return expert, slots_at(plan, span(start, ROWS), end, slots), start < end


@triton.jit
def project(
    x: tl.tensor, weight: Weight, expert: tl.tensor, i: tl.tensor, j: tl.tensor, rows: tl.tensor,
    inputs: tl.tensor, outputs: tl.tensor, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`[i, j]` of `x · weight[expert]ᵀ`."""
    columns = expert * weight.expert_stride + j[None, :] * weight.output_stride
    total = tl.zeros([i.shape[0], j.shape[0]], tl.float32)
    for first in range(0, inputs, DEPTH):
        d = span(first, DEPTH)
        inside = (d < inputs)[:, None] & (j < outputs)[None, :]
        right = load(weight.data, Tile(columns + d[:, None] * weight.input_stride, inside))
        total = dot(load_rows(x, i, d, rows, inputs), right, total, PRECISION)
    return total


@triton.jit(do_not_specialize=["slots"])
def mlp_units_kernel(
    x: tl.tensor, w1: Weight, b1: tl.tensor, w_gate: Weight, units: tl.tensor, dy: tl.tensor,
    w2: Weight, scales: tl.tensor, dup: tl.tensor, dgate: tl.tensor, dscales: tl.tensor,
    plan: tl.tensor, slots: tl.tensor, experts: tl.tensor, k: tl.tensor, inputs: tl.tensor,
    hidden: tl.tensor, outputs: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr,
    PRECISION: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the units. Given dy, it takes `scales · dy` back to before the activation.

    `w2` is transposed. Row i of `dscales` gets the part of `⟨dy · w2, units⟩` from column tile i.
    """
    expert, slot, has_slots = own_slots(plan, slots, experts)
    if has_slots:
        j, token, tokens = own_block(1, COLUMNS), slot // k, slots // k
        before, up = project(x, w1, expert, token, j, tokens, inputs, hidden, PRECISION, DEPTH), 1.0
        before += load(b1, vector(j, hidden, expert))[None, :]
        if w_gate is not None:
            gate = project(x, w_gate, expert, token, j, tokens, inputs, hidden, PRECISION, DEPTH)
            before, up = gate, before
        tile, after = matrix(slot, j, slots, hidden), activated(before, ACTIVATION)[0]
        values = drop(after * up, tile.at, mask)
        store(units, tile, values)
        if dy is not None:
            grad = project(dy, w2, expert, slot, j, slots, outputs, hidden, PRECISION, DEPTH)
            along = tl.sum(tl.where((j < hidden)[None, :], grad * values, 0.0), 1)
            store(dscales, vector(slot, slots, tl.program_id(1)), along)
            if scales is not None:
                grad *= load(scales, vector(slot, slots))[:, None]
            grad = drop(grad, tile.at, mask)
            dbefore = through_activation(before, grad * up, ACTIVATION)
            store(dup, tile, dbefore if w_gate is None else grad * after)
            store(dgate, tile, dbefore)


@triton.jit(do_not_specialize=["slots"])
def mlp_linear_kernel(
    x: tl.tensor, weight: Weight, bias: tl.tensor, position: tl.tensor, other_x: tl.tensor,
    other_weight: Weight, scales: tl.tensor, y: tl.tensor, plan: tl.tensor, slots: tl.tensor,
    experts: tl.tensor, inputs: tl.tensor, outputs: tl.tensor, mask: Mask,
    PRECISION: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`y = scales · dropout(x · weightᵀ + bias + position + other_x · other_weightᵀ)`."""
    expert, slot, has_slots = own_slots(plan, slots, experts)
    if has_slots:
        j = own_block(1, COLUMNS)
        total = project(x, weight, expert, slot, j, slots, inputs, outputs, PRECISION, DEPTH)
        total += load(bias, vector(j, outputs, expert))[None, :]
        if position is not None:
            total += load(position, matrix(slot % x.each, j, x.each, outputs))
        if other_x is not None:
            total += project(
                other_x, other_weight, expert, slot, j, slots, inputs, outputs, PRECISION, DEPTH
            )
        tile = matrix(slot, j, slots, outputs)
        if scales is not None:
            total *= load(scales, vector(slot, slots))[:, None]
        store(y, tile, drop(total, tile.at, mask))


@triton.jit(do_not_specialize=["slots"])
def mlp_weight_gradient_kernel(
    x: tl.tensor, dy: tl.tensor, scales: tl.tensor, dweight: tl.tensor, dbias: tl.tensor,
    plan: tl.tensor, slots: tl.tensor, k: tl.tensor, inputs: tl.tensor, outputs: tl.tensor,
    PRECISION: tl.constexpr, OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`(scales · dy)ᵀ · x`, and the sum of its first factor. The grid is (tiles, experts, parts).

    The parts take turns at the expert's slots, and each writes a result of its own.
    """
    _, o, i = own_tile(outputs, inputs, OUTPUTS, INPUTS)
    expert, part = tl.program_id(1).to(tl.int64), tl.program_id(2).to(tl.int64)
    start, end = places_of(plan, expert, slots)
    total, sums = tl.zeros([OUTPUTS, INPUTS], tl.float32), tl.zeros([DEPTH, OUTPUTS], tl.float32)
    for first in range(start + part * DEPTH, end, tl.num_programs(2) * DEPTH):
        slot = slots_at(plan, span(first, DEPTH), end, slots)
        grad = load(dy, matrix(slot, o, slots, outputs))
        if scales is not None:
            grad *= load(scales, vector(slot, slots))[:, None]
        sums += grad
        if dweight is not None:
            values = load_rows(x, slot // k, i, slots // k, inputs)
            total = dot(tl.trans(grad), values, total, PRECISION)
    own = part * tl.num_programs(1) + expert
    store(dweight, matrix(o, i, outputs, inputs, own), total)
    if tl.program_id(0) % tl.cdiv(inputs, INPUTS) == 0:
        store(dbias, vector(o, outputs, own), tl.sum(sums, 0))


def _tile_side(size: int) -> int:
    return min(WIDEST, power_of_two(size))


@dataclasses.dataclass(frozen=True)
class Slots:
    """Starts matmuls in `dtype` over so many slots, of which k belong to each token."""

    count: int
    dtype: torch.dtype
    k: int = 1
    experts: int = 1
    plan: Tensor | None = None

    def _launch(self, kernel: Any, grid: tuple[int, ...], **arguments: Any) -> None:
        launch(
            kernel, grid, plan=self.plan, slots=self.count, PRECISION=dot_precision(self.dtype),
            DEPTH=DEPTH_BYTES // self.dtype.itemsize, **arguments,
        )  # fmt: skip

    def over_tiles(self, kernel: Any, width: int, columns: int, **arguments: Any) -> None:
        planned = self.count // ROWS.value + self.experts
        grid = blocks(self.count, ROWS) if self.plan is None else planned, blocks(width, columns)
        self._launch(kernel, grid, experts=self.experts, COLUMNS=columns, **arguments)

    def linear(self, x: Tensor | Patches, weight: Tensor, y: Tensor, **arguments: Any) -> None:
        """x has a row for each slot, and y sums those of each token."""
        _, outputs, inputs = weight.shape
        each = y if self.k == 1 else y.new_empty(len(y), self.k, outputs)
        columns = UNITS if isinstance(x, Patches) else _tile_side(outputs)  # gathers take registers
        self.over_tiles(
            mlp_linear_kernel, outputs, columns, x=x, weight=weight, y=each, inputs=inputs,
            outputs=outputs, **arguments,
        )  # fmt: skip
        if self.k > 1:
            sum_into(y, each, 1)

    def weight_gradient(
        self, x: Tensor | Patches | None, dy: Tensor, dweight: Tensor | None,
        dbias: Tensor | None = None, k: int = 1, scales: Tensor | None = None,
    ) -> None:  # fmt: skip
        """k slots read each row of x."""
        if dweight is None and dbias is None:
            return
        outputs, inputs = dy.shape[1], 1 if dweight is None else dweight.shape[-1]
        down, across = _tile_side(outputs), _tile_side(inputs)
        tiles = blocks(outputs, down) * blocks(inputs, across)
        parts = max(1, min(_PROGRAMS // tiles, self.count // _SHORTEST_PART) // self.experts)
        with in_parts(parts, dweight, dbias) as (dweight, dbias):
            self._launch(
                mlp_weight_gradient_kernel, (tiles, self.experts, parts), x=x, dy=dy, scales=scales,
                dweight=dweight, dbias=dbias, k=k, inputs=inputs, outputs=outputs, OUTPUTS=down,
                INPUTS=across, num_warps=warps_for(down, across),
            )  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Mlp:
    """One call. x has a row for each token, and `scales` a factor for each slot's result."""

    slots: Slots
    x: Tensor
    w1: Tensor
    b1: Tensor | None
    w2: Tensor
    b2: Tensor | None
    activation: int
    mask: Mask | None
    w_gate: Tensor | None = None
    scales: Tensor | None = None

    def _over_units(self, **arguments: Any) -> None:
        _, hidden, inputs = self.w1.shape
        self.slots.over_tiles(
            mlp_units_kernel, hidden, UNITS, x=self.x, w1=self.w1, b1=self.b1, w_gate=self.w_gate,
            k=self.slots.k, inputs=inputs, hidden=hidden, mask=self.mask,
            ACTIVATION=self.activation, **arguments,
        )  # fmt: skip

    def _new_hidden(self) -> Tensor:
        return self.x.new_empty(self.slots.count, self.w1.shape[1], dtype=self.slots.dtype)

    def forward(self, y: Tensor, output_mask: Mask | None = None) -> None:
        units = self._new_hidden()
        self._over_units(units=units)
        self.slots.linear(units, self.w2, y, bias=self.b2, scales=self.scales, mask=output_mask)

    def backward(
        self, dy: Tensor, dx: Tensor | None, dw1: Tensor | None, db1: Tensor | None,
        dw2: Tensor | None, db2: Tensor | None, dw_gate: Tensor | None = None,
        dscales: Tensor | None = None,
    ) -> None:  # fmt: skip
        """dy has a row for each slot, and is not yet scaled."""
        slots, dup, dgate, back_gate = self.slots, self._new_hidden(), None, None
        units = None if dw2 is None else self._new_hidden()
        if self.w_gate is not None:
            dgate, back_gate = self._new_hidden(), self.w_gate.mT
        self._over_units(
            units=units, dy=dy, w2=self.w2.mT, scales=self.scales, dup=dup, dgate=dgate,
            dscales=dscales, outputs=dy.shape[1],
        )  # fmt: skip
        if dx is not None:
            slots.linear(dup, self.w1.mT, dx, other_x=dgate, other_weight=back_gate)
        slots.weight_gradient(self.x, dup, dw1, db1, slots.k)
        slots.weight_gradient(units, dy, dw2, db2, scales=self.scales)
        if dgate is not None:
            slots.weight_gradient(self.x, dgate, dw_gate, k=slots.k)
