"""Mamba's selective scan. A program keeps the states of a few channels of one item in registers.

Backward goes over the steps in chunks of about √L. It stores the state at the start of each chunk,
and the states within one chunk at a time.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from .launch import blocks, launch, power_of_two
from .sums import floats, in_parts
from .tiles import Tile, load, matrix, own_tile, span, store, vector

TILE, FEWEST_CHANNELS = 512, 8  # states that a program holds, and the channels that share them


@triton.jit
def advance(
    h: tl.tensor, u: tl.tensor, delta: tl.tensor, rates: tl.tensor, b: tl.tensor, channel: Tile,
    state: Tile,
) -> tl.tensor:  # fmt: skip
    """One step, whose rows of u and delta are at `channel`, and whose row of b is at `state`."""
    step = load(delta, channel)
    drive = step * load(u, channel)
    h = tl.exp(step[:, None] * rates) * h + drive[:, None] * load(b, state)[None, :]
    return tl.where(channel.inside[:, None] & state.inside[None, :], h, 0.0)


@triton.jit
def selective_scan_forward_kernel(
    u: tl.tensor, delta: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, skip: tl.tensor,
    y: tl.tensor, length: tl.tensor, channels: tl.tensor, states: tl.tensor,
    CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    item, d, n = own_tile(channels, STATES, CHANNELS, STATES)
    rates, h = load(a, matrix(d, n, channels, states)), tl.zeros([CHANNELS, STATES], tl.float32)
    begin = item.to(tl.int64) * length
    for t in range(length):
        channel, state = vector(d, channels, begin + t), vector(n, states, begin + t)
        h = advance(h, u, delta, rates, b, channel, state)
        total = tl.sum(h * load(c, state)[None, :], 1)
        if skip is not None:
            total += load(skip, vector(d, channels)) * load(u, channel)
        store(y, channel, total)


@triton.jit
def selective_scan_backward_kernel(
    u: tl.tensor, delta: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, skip: tl.tensor,
    dy: tl.tensor, du: tl.tensor, ddelta: tl.tensor, da: tl.tensor, db: tl.tensor, dc: tl.tensor,
    dskip: tl.tensor, memory: tl.tensor, length: tl.tensor, channels: tl.tensor, states: tl.tensor,
    chunk: tl.tensor, CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    """da and dskip have a part for each item, and db and dc one for each block of channels.

    `memory` is `[programs, 2·chunk, CHANNELS, STATES]`.
    """
    item, d, n = own_tile(channels, STATES, CHANNELS, STATES)
    rates, h = load(a, matrix(d, n, channels, states)), tl.zeros([CHANNELS, STATES], tl.float32)
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(channels, CHANNELS)
    TILE: tl.constexpr = CHANNELS * STATES
    starts = memory + program * 2 * chunk * TILE + span(0, CHANNELS)[:, None] * STATES + n[None, :]
    within, chunks = starts + chunk * TILE, tl.cdiv(length, chunk)
    begin = item.to(tl.int64) * length
    part = program % across * (tl.num_programs(0) // across) * length  # its first row in db and dc

    for t in range(length):
        if t % chunk == 0:
            tl.store(starts + t // chunk * TILE, h)
        channel, state = vector(d, channels, begin + t), vector(n, states, begin + t)
        h = advance(h, u, delta, rates, b, channel, state)

    carried, to_a, to_skip = tl.zeros_like(h), tl.zeros_like(h), tl.zeros([CHANNELS], tl.float32)
    for done in range(chunks):
        number = chunks - 1 - done
        first, count = begin + number * chunk, tl.minimum(chunk, length - number * chunk)
        tl.debug_barrier()  # a value may be loaded by another thread than the one that stored it
        h = tl.load(starts + number * TILE)
        for i in range(count):
            tl.store(within + i * TILE, h)
            channel, state = vector(d, channels, first + i), vector(n, states, first + i)
            h = advance(h, u, delta, rates, b, channel, state)
        tl.debug_barrier()
        for back in range(count):
            row, before = first + count - 1 - back, tl.load(within + (count - 1 - back) * TILE)
            channel, state = vector(d, channels, row), vector(n, states, row)
            inputs, step, grad = load(u, channel), load(delta, channel), load(dy, channel)
            dh = carried + grad[:, None] * load(c, state)[None, :]
            carried = dh * tl.exp(step[:, None] * rates)
            dexponent, ddrive = carried * before, tl.sum(dh * load(b, state)[None, :], 1)
            store(du, channel, ddrive * step + grad * load(skip, vector(d, channels)))
            store(ddelta, channel, ddrive * inputs + tl.sum(dexponent * rates, 1))
            store(db, vector(n, states, part + row), tl.sum(dh * (step * inputs)[:, None], 0))
            store(dc, vector(n, states, part + row), tl.sum(h * grad[:, None], 0))
            to_a += dexponent * step[:, None]
            to_skip += grad * inputs
            h = before
    store(da, matrix(d, n, channels, states, item), to_a)
    store(dskip, vector(d, channels, item), to_skip)


def _tiling(u: Tensor, a: Tensor) -> tuple[int, dict[str, Any]]:
    """The programs for each item, and the kernels' sizes."""
    (channels, states), padded = a.shape, power_of_two(a.shape[1])
    each = max(FEWEST_CHANNELS, TILE // padded)
    sizes = {"length": u.shape[1], "channels": channels, "states": states}
    return blocks(channels, each), {**sizes, "CHANNELS": each, "STATES": padded}


def selective_scan_forward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, y: Tensor
) -> None:
    across, sizes = _tiling(u, a)
    kernel, grid = selective_scan_forward_kernel, (len(u) * across,)
    launch(kernel, grid, u=u, delta=delta, a=a, b=b, c=c, skip=skip, y=y, **sizes)


def selective_scan_backward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, dy: Tensor,
    du: Tensor | None, ddelta: Tensor | None, da: Tensor | None, db: Tensor | None,
    dc: Tensor | None, dskip: Tensor | None,
) -> None:  # fmt: skip
    (across, sizes), chunk = _tiling(u, a), math.isqrt(u.shape[1] - 1) + 1
    memory = floats(u, len(u) * across, 2 * chunk, sizes["CHANNELS"], sizes["STATES"])
    with in_parts(len(u), da, dskip) as (da, dskip), in_parts(across, db, dc) as (db, dc):
        launch(
            selective_scan_backward_kernel, (len(memory),), u=u, delta=delta, a=a, b=b, c=c,
            skip=skip, dy=dy, du=du, ddelta=ddelta, da=da, db=db, dc=dc, dskip=dskip, memory=memory,
            chunk=chunk, **sizes,
        )  # fmt: skip
