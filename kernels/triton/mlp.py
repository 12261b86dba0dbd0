"""The matmuls of an MLP or a mixture of experts, with the activation, gather and scatter fused.

    units = dropout(activation(x·w1ᵀ + b1)),  or  dropout(activation(x·w_gateᵀ) ∘ (x·w1ᵀ + b1))
    y     = units·w2ᵀ + b2

A slot is one row of the hidden layer: a token, or with k experts for each token the choice
`t·k + j`. Weights have a leading axis of experts. With a `plan` (experts.py), a tile holds slots
of one expert, and reads and writes their rows where they lie. Without one, there is one expert.

The activation and the mask are applied to a finished tile, so each is computed once, and the loops
only load and multiply. Backward forms the units again, from `saved` or else from x.
"""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

import triton
import triton.language as tl

from .activation import activated, through_activation
from .dropout import Mask, drop
from .launch import blocks, dense, launch, power_of_two, warps_for
from .tiles import block_of, load_vector, span, split_block, store_matrix

ROWS, WIDEST, DEPTH = 64, 64, 16
# The sum over slots in a weight's gradient is cut into parts, until so many programs share it.
_PROGRAMS, _SHORTEST_PART = 1024, 256


class Rows(NamedTuple):
    """A matrix in which each row serves `share` consecutive slots."""

    data: tl.tensor
    stride: tl.tensor
    share: tl.tensor


class Weight(NamedTuple):
    data: tl.tensor
    expert_stride: tl.tensor
    output_stride: tl.tensor
    input_stride: tl.tensor


@triton.jit
def slots_at(plan: tl.tensor, i: tl.tensor, end: tl.tensor) -> tl.tensor:
    """The slots at the places i of the plan's order, and -1 from `end` on."""
    return tl.where(i < end, i, -1) if plan is None else tl.load(plan + i, i < end, -1)


@triton.jit
def places_of(plan: tl.tensor, expert: tl.tensor, slots: tl.tensor) -> tl.tuple:
    """Where an expert's slots begin and end in the plan's order."""
    if plan is None:
        start, end = tl.zeros([], tl.int64), slots.to(tl.int64)
    else:
        start, end = tl.load(plan + slots + expert), tl.load(plan + slots + expert + 1)
    return start, end


@triton.jit
def own_slots(
    plan: tl.tensor, slots: tl.tensor, experts: tl.tensor, ROWS: tl.constexpr
) -> tl.tuple:
    """The expert and the slots of the tile on grid axis 0, and whether it has any."""
    tile, expert = tl.program_id(0).to(tl.int64), tl.zeros([], tl.int64)
    if plan is not None:
        expert = tl.load(plan + slots + experts + 1 + tile)
    start, end = places_of(plan, expert, slots)
    start += (tile - expert - start // ROWS) * ROWS
    return expert, slots_at(plan, span(start, ROWS), end), start < end


@triton.jit
def rows_at(x: Rows, slot: tl.tensor, j: tl.tensor, width: tl.tensor) -> tl.tuple:
    at = x.data + (slot // x.share * x.stride)[:, None] + j[None, :]
    return at, (slot >= 0)[:, None] & (j < width)[None, :]


@triton.jit
def load_rows(x: Rows, slot: tl.tensor, j: tl.tensor, width: tl.tensor) -> tl.tensor:
    at, inside = rows_at(x, slot, j, width)
    return tl.load(at, inside, 0.0).to(tl.float32)


@triton.jit
def store_rows(x: Rows, slot: tl.tensor, j: tl.tensor, width: tl.tensor, value: tl.tensor) -> None:
    at, inside = rows_at(x, slot, j, width)
    tl.store(at, value, inside)


@triton.jit
def project(
    x: Rows, weight: Weight, bias: tl.tensor, expert: tl.tensor, slot: tl.tensor, j: tl.tensor,
    inputs: tl.tensor, outputs: tl.tensor, PRECISION: tl.constexpr, DEPTH: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`[slot, j]` of `x · weight[expert]ᵀ + bias[expert]`."""
    columns = weight.data + expert * weight.expert_stride + j[None, :] * weight.output_stride
    total = tl.zeros([slot.shape[0], j.shape[0]], tl.float32)
    for first in range(0, inputs, DEPTH):
        d = span(first, DEPTH)
        inside = (d < inputs)[:, None] & (j < outputs)[None, :]
        right = tl.load(columns + d[:, None] * weight.input_stride, inside, 0.0).to(tl.float32)
        total = tl.dot(load_rows(x, slot, d, inputs), right, total, input_precision=PRECISION)
    if bias is not None:
        total += load_vector(bias + expert * outputs, j, outputs)[None, :]
    return total


@triton.jit(do_not_specialize=["slots"])
def mlp_units_kernel(
    x: Rows, w1: Weight, b1: tl.tensor, w_gate: Weight, saved_up: Rows, saved_gate: Rows,
    units: Rows, plan: tl.tensor, slots: tl.tensor, experts: tl.tensor, inputs: tl.tensor,
    hidden: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    expert, slot, has_slots = own_slots(plan, slots, experts, ROWS)
    if has_slots:
        j = block_of(1, COLUMNS)
        up = project(x, w1, b1, expert, slot, j, inputs, hidden, PRECISION, DEPTH)
        if saved_up is not None:
            store_rows(saved_up, slot, j, hidden, up)
        if w_gate is None:
            values = activated(up, ACTIVATION)[0]
        else:
            gate = project(x, w_gate, None, expert, slot, j, inputs, hidden, PRECISION, DEPTH)
            if saved_gate is not None:
                store_rows(saved_gate, slot, j, hidden, gate)
            values = activated(gate, ACTIVATION)[0] * up
        store_rows(units, slot, j, hidden, drop(values, slot[:, None] * hidden + j[None, :], mask))


@triton.jit(do_not_specialize=["slots"])
def mlp_units_backward_kernel(
    x: Rows, w1: Weight, b1: tl.tensor, w_gate: Weight, saved_up: Rows, saved_gate: Rows, dy: Rows,
    w2: Weight, scales: tl.tensor, units: Rows, dup: Rows, dgate: Rows, dscales: tl.tensor,
    plan: tl.tensor, slots: tl.tensor, experts: tl.tensor, inputs: tl.tensor, hidden: tl.tensor,
    outputs: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr, PRECISION: tl.constexpr,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Takes `scales · dy` back to before the activation. `w2` is transposed.

    Row `1 + i` of `dscales` gets the part of `⟨dy · w2, units⟩` from tile i of the columns.
    """
    expert, slot, has_slots = own_slots(plan, slots, experts, ROWS)
    if has_slots:
        j = block_of(1, COLUMNS)
        if saved_up is None:
            up = project(x, w1, b1, expert, slot, j, inputs, hidden, PRECISION, DEPTH)
        else:
            up = load_rows(saved_up, slot, j, hidden)
        if w_gate is None:
            values = activated(up, ACTIVATION)[0]
        else:
            if saved_gate is None:
                gate = project(x, w_gate, None, expert, slot, j, inputs, hidden, PRECISION, DEPTH)
            else:
                gate = load_rows(saved_gate, slot, j, hidden)
            values = activated(gate, ACTIVATION)[0] * up
        position = slot[:, None] * hidden + j[None, :]
        values = drop(values, position, mask)
        if units is not None:
            store_rows(units, slot, j, hidden, values)
        grad = project(dy, w2, None, expert, slot, j, outputs, hidden, PRECISION, DEPTH)
        if dscales is not None:
            along = tl.sum(tl.where((j < hidden)[None, :], grad * values, 0.0), 1)
            tl.store(dscales + (tl.program_id(1).to(tl.int64) + 1) * slots + slot, along, slot >= 0)
        if scales is not None:
            grad *= tl.load(scales + slot, slot >= 0, 0.0)[:, None]
        grad = drop(grad, position, mask)
        if w_gate is None:
            store_rows(dup, slot, j, hidden, through_activation(up, grad, ACTIVATION))
        else:
            store_rows(dup, slot, j, hidden, grad * activated(gate, ACTIVATION)[0])
            store_rows(dgate, slot, j, hidden, through_activation(gate, grad * up, ACTIVATION))


@triton.jit(do_not_specialize=["slots"])
def mlp_linear_kernel(
    x: Rows, weight: Weight, bias: tl.tensor, other_x: Rows, other_weight: Weight,
    scales: tl.tensor, y: Rows, plan: tl.tensor, slots: tl.tensor, experts: tl.tensor,
    inputs: tl.tensor, outputs: tl.tensor, mask: Mask,
    PRECISION: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`y = scales · dropout(x · weightᵀ + bias + other_x · other_weightᵀ)`."""
    expert, slot, has_slots = own_slots(plan, slots, experts, ROWS)
    if has_slots:
        j = block_of(1, COLUMNS)
        total = project(x, weight, bias, expert, slot, j, inputs, outputs, PRECISION, DEPTH)
        if other_x is not None:
            total += project(
                other_x, other_weight, None, expert, slot, j, inputs, outputs, PRECISION, DEPTH
            )
        total = drop(total, slot[:, None] * outputs + j[None, :], mask)
        if scales is not None:
            total *= tl.load(scales + slot, slot >= 0, 0.0)[:, None]
        store_rows(y, slot, j, outputs, total)


@triton.jit(do_not_specialize=["slots"])
def mlp_weight_gradient_kernel(
    x: Rows, dy: Rows, scales: tl.tensor, dweight: tl.tensor, dbias: tl.tensor,
    part_stride: tl.tensor, plan: tl.tensor, slots: tl.tensor, inputs: tl.tensor,
    outputs: tl.tensor,
    PRECISION: tl.constexpr, OUTPUTS: tl.constexpr, INPUTS: tl.constexpr, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """`(scales · dy)ᵀ · x`, and the sum of its first factor. The grid is (tiles, experts, parts).

    The parts take turns at the expert's slots, and each writes a result of its own.
    """
    o, i = split_block(inputs, OUTPUTS, INPUTS)
    expert, part = tl.program_id(1).to(tl.int64), tl.program_id(2).to(tl.int64)
    start, end = places_of(plan, expert, slots)
    total, sums = tl.zeros([OUTPUTS, INPUTS], tl.float32), tl.zeros([DEPTH, OUTPUTS], tl.float32)
    for first in range(start + part * DEPTH, end, tl.num_programs(2) * DEPTH):
        slot = slots_at(plan, span(first, DEPTH), end)
        grad = load_rows(dy, slot, o, outputs)
        if scales is not None:
            grad *= tl.load(scales + slot, slot >= 0, 0.0)[:, None]
        sums += grad
        if dweight is not None:
            values = load_rows(x, slot, i, inputs)
            total = tl.dot(tl.trans(grad), values, total, input_precision=PRECISION)
    if dweight is not None:
        own = dweight + part * part_stride + expert * outputs * inputs
        store_matrix(own, o, i, outputs, inputs, total)
    if dbias is not None:
        writes = (o < outputs) & (tl.program_id(0) % tl.cdiv(inputs, INPUTS) == 0)
        tl.store(dbias + part * part_stride + expert * outputs + o, tl.sum(sums, 0), writes)


def as_rows(x: Tensor | None, share: int = 1) -> Rows | None:
    """For a contiguous matrix."""
    return None if x is None else Rows(x, x.shape[1], share)


def _weight(w: Tensor | None, transposed: bool = False) -> Weight | None:
    return None if w is None else Weight(w, *(w.mT if transposed else w).stride())


def _tile_side(size: int) -> int:
    return min(WIDEST, power_of_two(size))


@dataclasses.dataclass(frozen=True)
class Mlp:
    """One call: its input, weights and routing. `saved` holds `x·w1ᵀ + b1`, then `x·w_gateᵀ`.

    `scales` has a factor for each slot's result, and `share` slots read each row of x.
    """

    x: Tensor
    w1: Tensor
    b1: Tensor | None
    w2: Tensor
    b2: Tensor | None
    activation: int
    mask: Mask | None
    saved: Tensor | None
    w_gate: Tensor | None = None
    plan: Tensor | None = None
    scales: Tensor | None = None
    share: int = 1

    @property
    def slots(self) -> int:
        return len(self.x) * self.share

    @property
    def unit_columns(self) -> int:
        """Of a tile of the hidden layer. A gate needs as many registers again."""
        return min(_tile_side(self.w1.shape[1]), WIDEST if self.w_gate is None else WIDEST // 2)

    def _launch(self, kernel: Any, width: int, columns: int, **arguments: Any) -> None:
        experts = len(self.w1)
        tiles = blocks(self.slots, ROWS) if self.plan is None else self.slots // ROWS + experts
        launch(
            kernel, (tiles, blocks(width, columns)), plan=self.plan, slots=self.slots,
            experts=experts, ROWS=ROWS, COLUMNS=columns, DEPTH=DEPTH, **arguments,
        )  # fmt: skip

    def _over_units(self, kernel: Any, **arguments: Any) -> None:
        _, hidden, inputs = self.w1.shape
        if self.saved is not None:
            arguments["saved_up"] = as_rows(self.saved)
            if self.w_gate is not None:
                arguments["saved_gate"] = Rows(self.saved[:, hidden:], 2 * hidden, 1)
        self._launch(
            kernel, hidden, self.unit_columns, x=as_rows(self.x, self.share), w1=_weight(self.w1),
            b1=dense(self.b1), w_gate=_weight(self.w_gate), inputs=inputs, hidden=hidden,
            mask=self.mask, ACTIVATION=self.activation, **arguments,
        )  # fmt: skip

    def _linear(self, y: Tensor, **arguments: Any) -> None:
        """From the hidden layer into y, which sums the slots of each token."""
        width, k = y.shape[1], self.share
        each = y if k == 1 else y.new_empty(self.slots, width)
        self._launch(
            mlp_linear_kernel, width, _tile_side(width), y=as_rows(each), inputs=self.w1.shape[1],
            outputs=width, **arguments,
        )  # fmt: skip
        if k > 1:
            torch.sum(each.view(len(y), k, width), 1, out=y)

    def _new_hidden(self) -> Tensor:
        return self.x.new_empty(self.slots, self.w1.shape[1])

    def forward(self, y: Tensor, output_mask: Mask | None = None) -> None:
        units = as_rows(self._new_hidden())
        self._over_units(mlp_units_kernel, units=units)
        self._linear(
            y, x=units, weight=_weight(self.w2), bias=dense(self.b2), scales=self.scales,
            mask=output_mask,
        )  # fmt: skip

    def backward(
        self, dy: Tensor, dx: Tensor | None, dw1: Tensor | None, db1: Tensor | None,
        dw2: Tensor | None, db2: Tensor | None, dw_gate: Tensor | None = None,
        dscales: Tensor | None = None,
    ) -> None:  # fmt: skip
        """dy has a row for each slot, and is not yet scaled."""
        x, grad, dup = as_rows(self.x, self.share), as_rows(dy), as_rows(self._new_hidden())
        units = None if dw2 is None else as_rows(self._new_hidden())
        dgate = None if self.w_gate is None else as_rows(self._new_hidden())
        self._over_units(
            mlp_units_backward_kernel, dy=grad, w2=_weight(self.w2, True), scales=self.scales,
            units=units, dup=dup, dgate=dgate, dscales=dscales, outputs=dy.shape[1],
        )  # fmt: skip
        if dx is not None:
            self._linear(
                dx, x=dup, weight=_weight(self.w1, True), other_x=dgate,
                other_weight=_weight(self.w_gate, True),
            )  # fmt: skip

        totals = [dw1, db1, dw2, db2, dw_gate]
        wanted = [total.view(-1) for total in totals if total is not None]
        if not wanted:
            return
        sizes, parts = [len(total) for total in wanted], self._parts()
        if parts > 1:
            sums = dy.new_empty(parts, sum(sizes), dtype=torch.float32)
            each = iter(sums.split(sizes, 1))
            dw1, db1, dw2, db2, dw_gate = (None if t is None else next(each) for t in totals)
        split = parts, sum(sizes)
        self._weight_gradient(self.w1, dw1, db1, *split, x=x, dy=dup)
        self._weight_gradient(self.w1, dw_gate, None, *split, x=x, dy=dgate)
        self._weight_gradient(self.w2, dw2, db2, *split, x=units, dy=grad, scales=self.scales)
        if parts > 1:
            torch.split_with_sizes_copy(sums.sum(0).to(dy.dtype), sizes, out=wanted)

    def _parts(self) -> int:
        experts, hidden, inputs = self.w1.shape
        tiles = experts * blocks(hidden, WIDEST) * blocks(max(inputs, self.w2.shape[1]), WIDEST)
        return max(1, min(_PROGRAMS // tiles, self.slots // (experts * _SHORTEST_PART)))

    def _weight_gradient(
        self, like: Tensor, dweight: Tensor | None, dbias: Tensor | None, parts: int,
        part_stride: int, **arguments: Any,
    ) -> None:  # fmt: skip
        if dweight is None and dbias is None:
            return
        experts, outputs, inputs = like.shape
        inputs = 1 if dweight is None else inputs
        down, across = _tile_side(outputs), _tile_side(inputs)
        grid = blocks(outputs, down) * blocks(inputs, across), experts, parts
        launch(
            mlp_weight_gradient_kernel, grid, dweight=dweight, dbias=dbias, part_stride=part_stride,
            plan=self.plan, slots=self.slots, inputs=inputs, outputs=outputs, OUTPUTS=down,
            INPUTS=across, DEPTH=DEPTH, num_warps=warps_for(down, across), **arguments,
        )  # fmt: skip
