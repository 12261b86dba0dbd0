"""Mamba's selective scan. A program keeps the states of a few channels of one item in registers.

Backward goes over the steps in chunks of about √L. It stores the state at the start of each chunk,
and the states within one chunk at a time. All tensors are contiguous.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, launch, power_of_two
from .sums import floats, sum_into
from .tiles import load_matrix, load_vector, span, store_matrix

TILE, FEWEST_CHANNELS = 512, 8  # states that a program holds, and the channels that share them


class System(NamedTuple):
    u: tl.tensor
    delta: tl.tensor
    a: tl.tensor
    b: tl.tensor
    c: tl.tensor


@triton.jit
def load_row(x: tl.tensor, row: tl.tensor, i: tl.tensor, width: tl.tensor) -> tl.tensor:
    return load_vector(x + row * width, i, width)


@triton.jit
def advance(
    h: tl.tensor, a: tl.tensor, system: System, row: tl.tensor, d: tl.tensor, n: tl.tensor,
    channels: tl.tensor, states: tl.tensor,
) -> tl.tensor:  # fmt: skip
    delta = load_row(system.delta, row, d, channels)
    drive, b = delta * load_row(system.u, row, d, channels), load_row(system.b, row, n, states)
    h = tl.exp(delta[:, None] * a) * h + drive[:, None] * b[None, :]
    return tl.where((d < channels)[:, None] & (n < states)[None, :], h, 0.0)


@triton.jit
def selective_scan_forward_kernel(
    system: System, skip: tl.tensor, y: tl.tensor, length: tl.tensor, channels: tl.tensor,
    states: tl.tensor, CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(channels, CHANNELS)
    item, d, n = program // across, span(program % across * CHANNELS, CHANNELS), span(0, STATES)
    a = load_matrix(system.a, d, n, channels, states)
    h = tl.zeros([CHANNELS, STATES], tl.float32)
    for t in range(length):
        row = item * length + t
        h = advance(h, a, system, row, d, n, channels, states)
        total = tl.sum(h * load_row(system.c, row, n, states)[None, :], 1)
        if skip is not None:
            total += load_vector(skip, d, channels) * load_row(system.u, row, d, channels)
        tl.store(y + row * channels + d, total, d < channels)


@triton.jit
def selective_scan_backward_kernel(
    system: System, skip: tl.tensor, dy: tl.tensor, grads: System, dskips: tl.tensor,
    memory: tl.tensor, length: tl.tensor, channels: tl.tensor, states: tl.tensor, chunk: tl.tensor,
    CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    """The gradients of a and skip are partial sums by item, and those of b and c by program.

    The latter are `[batch, length, blocks of channels, states]`, and `memory` is
    `[programs, 2·chunk, CHANNELS, STATES]`.
    """
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(channels, CHANNELS)
    item, d, n = program // across, span(program % across * CHANNELS, CHANNELS), span(0, STATES)
    a = load_matrix(system.a, d, n, channels, states)
    TILE: tl.constexpr = CHANNELS * STATES
    starts = memory + program * 2 * chunk * TILE + span(0, CHANNELS)[:, None] * STATES + n[None, :]
    within, chunks = starts + chunk * TILE, tl.cdiv(length, chunk)

    h = tl.zeros([CHANNELS, STATES], tl.float32)
    for t in range(length):
        if t % chunk == 0:
            tl.store(starts + t // chunk * TILE, h)
        h = advance(h, a, system, item * length + t, d, n, channels, states)

    carried, da = tl.zeros([CHANNELS, STATES], tl.float32), tl.zeros([CHANNELS, STATES], tl.float32)
    dskip = tl.zeros([CHANNELS], tl.float32)
    for done in range(chunks):
        number = chunks - 1 - done
        first, count = item * length + number * chunk, tl.minimum(chunk, length - number * chunk)
        tl.debug_barrier()  # a value may be loaded by another thread than the one that stored it
        h = tl.load(starts + number * TILE)
        for i in range(count):
            tl.store(within + i * TILE, h)
            h = advance(h, a, system, first + i, d, n, channels, states)
        tl.debug_barrier()
        for back in range(count):
            row, before = first + count - 1 - back, tl.load(within + (count - 1 - back) * TILE)
            u, grad = load_row(system.u, row, d, channels), load_row(dy, row, d, channels)
            delta = load_row(system.delta, row, d, channels)
            dh = carried + grad[:, None] * load_row(system.c, row, n, states)[None, :]
            carried = dh * tl.exp(delta[:, None] * a)
            dexponent = carried * before
            ddrive = tl.sum(dh * load_row(system.b, row, n, states)[None, :], 1)
            du = ddrive * delta
            if skip is not None:
                du += grad * load_vector(skip, d, channels)
            tl.store(grads.u + row * channels + d, du, d < channels)
            ddelta = ddrive * u + tl.sum(dexponent * a, 1)
            tl.store(grads.delta + row * channels + d, ddelta, d < channels)
            part = (row * across + program % across) * states + n
            tl.store(grads.b + part, tl.sum(dh * (delta * u)[:, None], 0), n < states)
            tl.store(grads.c + part, tl.sum(h * grad[:, None], 0), n < states)
            da += dexponent * delta[:, None]
            dskip += grad * u
            h = before
    store_matrix(grads.a + item * channels * states, d, n, channels, states, da)
    tl.store(dskips + item * channels + d, dskip, d < channels)


def _tiling(u: Tensor, a: Tensor) -> tuple[int, dict[str, Any]]:
    """The programs for each item, and the kernels' sizes."""
    (channels, states), padded = a.shape, power_of_two(a.shape[1])
    each = max(FEWEST_CHANNELS, TILE // padded)
    sizes = {"length": u.shape[1], "channels": channels, "states": states}
    return blocks(channels, each), {**sizes, "CHANNELS": each, "STATES": padded}


def selective_scan_forward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, y: Tensor
) -> None:
    (across, sizes), system = _tiling(u, a), System(*(x.contiguous() for x in (u, delta, a, b, c)))
    grid = (len(u) * across,)
    launch(selective_scan_forward_kernel, grid, system=system, skip=skip, y=y, **sizes)


def selective_scan_backward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, dy: Tensor,
    du: Tensor | None, ddelta: Tensor | None, *summed: Tensor | None,
) -> None:  # fmt: skip
    (across, sizes), system = _tiling(u, a), System(*(x.contiguous() for x in (u, delta, a, b, c)))
    batch, length, channels = u.shape
    by_step, chunk = (batch, length, across, a.shape[1]), math.isqrt(length - 1) + 1
    in_memory = batch * across, 2 * chunk, sizes["CHANNELS"], sizes["STATES"]
    shapes = (batch, *a.shape), by_step, by_step, (batch, channels), in_memory
    da, db, dc, dskips, memory = (floats(u, *shape) for shape in shapes)
    du, ddelta = (u.new_empty(u.shape) if x is None else x for x in (du, ddelta))
    launch(
        selective_scan_backward_kernel, (batch * across,), system=system, skip=skip, dy=dy,
        grads=System(du, ddelta, da, db, dc), dskips=dskips, memory=memory, chunk=chunk, **sizes,
    )  # fmt: skip
    for part, axis, total in zip((da, db, dc, dskips), (0, 2, 2, 0), summed, strict=True):
        sum_into(total, part, axis)
