"""Mamba's selective scan. A program holds the states of a few channels of one batch item.

`system` is (u, delta, A, B, C), all contiguous, and `size` (length, channels, states). Backward
goes over the steps in chunks of about √L. It stores the state at the start of each chunk, and the
states within one chunk at a time.
"""

import math

import torch
from torch import Tensor

import triton
import triton.language as tl

from .launch import blocks, dense, launch, power_of_two
from .tiles import kernel, load_matrix, span, store_matrix


@triton.jit
def load_row(x: tl.tensor, row: tl.tensor, i: tl.tensor, width: tl.tensor) -> tl.tensor:
    return tl.load(x + row * width + i, i < width, 0.0)


@triton.jit
def advance(
    h: tl.tensor, a: tl.tensor, system: tl.tuple, row: tl.tensor, d: tl.tensor, n: tl.tensor,
    channels: tl.tensor, states: tl.tensor,
) -> tl.tensor:  # fmt: skip
    delta = load_row(system[1], row, d, channels)
    drive, b = delta * load_row(system[0], row, d, channels), load_row(system[3], row, n, states)
    h = tl.exp(delta[:, None] * a) * h + drive[:, None] * b[None, :]
    return tl.where((d < channels)[:, None] & (n < states)[None, :], h, 0.0)


@kernel
def selective_scan_forward_kernel(
    system: tl.tuple, skip: tl.tensor, y: tl.tensor, size: tl.tuple,
    CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    length, channels, states = size
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(channels, CHANNELS)
    item, d, n = program // across, span(program % across * CHANNELS, CHANNELS), span(0, STATES)
    a = load_matrix(system[2], d, n, channels, states)
    h = tl.zeros([CHANNELS, STATES], tl.float32)
    for t in range(length):
        row = item * length + t
        h = advance(h, a, system, row, d, n, channels, states)
        total = tl.sum(h * load_row(system[4], row, n, states)[None, :], 1)
        if skip is not None:
            total += load_row(skip, 0, d, channels) * load_row(system[0], row, d, channels)
        tl.store(y + row * channels + d, total, d < channels)


@kernel
def selective_scan_backward_kernel(
    system: tl.tuple, skip: tl.tensor, dy: tl.tensor, grads: tl.tuple, memory: tl.tensor,
    size: tl.tuple, chunk: tl.tensor, CHANNELS: tl.constexpr, STATES: tl.constexpr,
) -> None:  # fmt: skip
    """`grads` are du and ddelta, then partial sums: those of A and D by batch item, and those of
    B and C `[batch, length, blocks of channels, states]`. `memory` is `[programs, 2·chunk, tile]`.
    """
    length, channels, states = size
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(channels, CHANNELS)
    item, d, n = program // across, span(program % across * CHANNELS, CHANNELS), span(0, STATES)
    a = load_matrix(system[2], d, n, channels, states)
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
            u, delta = load_row(system[0], row, d, channels), load_row(system[1], row, d, channels)
            grad = load_row(dy, row, d, channels)
            dh = carried + grad[:, None] * load_row(system[4], row, n, states)[None, :]
            carried = dh * tl.exp(delta[:, None] * a)
            dexponent = carried * before
            ddrive = tl.sum(dh * load_row(system[3], row, n, states)[None, :], 1)
            du = ddrive * delta
            if skip is not None:
                du += grad * load_row(skip, 0, d, channels)
            tl.store(grads[0] + row * channels + d, du, d < channels)
            ddelta = ddrive * u + tl.sum(dexponent * a, 1)
            tl.store(grads[1] + row * channels + d, ddelta, d < channels)
            part = (row * across + program % across) * states + n
            tl.store(grads[3] + part, tl.sum(dh * (delta * u)[:, None], 0), n < states)
            tl.store(grads[4] + part, tl.sum(h * grad[:, None], 0), n < states)
            da += dexponent * delta[:, None]
            dskip += grad * u
            h = before
    store_matrix(grads[2] + item * channels * states, d, n, channels, states, da)
    tl.store(grads[5] + item * channels + d, dskip, d < channels)


TILE, FEWEST_CHANNELS = 512, 8  # states that a program holds, and the channels that share them


def _blocks(states: int) -> dict[str, int]:
    padded = power_of_two(states)
    return {"CHANNELS": max(FEWEST_CHANNELS, TILE // padded), "STATES": padded}


def selective_scan_forward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, y: Tensor
) -> None:
    (batch, length, channels), tile = u.shape, _blocks(a.shape[1])
    system, grid = (
        tuple(map(dense, (u, delta, a, b, c))),
        batch * blocks(channels, tile["CHANNELS"]),
    )
    launch(
        selective_scan_forward_kernel, (grid,), system, dense(skip), y, (length, *a.shape), **tile
    )


def selective_scan_backward(
    u: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor, skip: Tensor | None, dy: Tensor,
    du: Tensor | None, ddelta: Tensor | None, *summed: Tensor | None,
) -> None:  # fmt: skip
    (batch, length, channels), states = u.shape, a.shape[1]
    tile, chunk = _blocks(states), math.isqrt(length - 1) + 1
    across = blocks(channels, tile["CHANNELS"])
    by_step = batch, length, across, states
    parts = [u.new_empty(x) for x in ((batch, *a.shape), by_step, by_step, (batch, channels))]
    grads = *(u.new_empty(u.shape) if x is None else x for x in (du, ddelta)), *parts
    memory = u.new_empty(batch * across, 2 * chunk, *tile.values())
    launch(
        selective_scan_backward_kernel, (batch * across,), tuple(map(dense, (u, delta, a, b, c))),
        dense(skip), dense(dy), grads, memory, (length, channels, states), chunk, **tile,
    )  # fmt: skip
    for part, axis, total in zip(parts, (0, 2, 2, 0), summed, strict=True):
        if total is not None:
            torch.sum(part, axis, out=total)
