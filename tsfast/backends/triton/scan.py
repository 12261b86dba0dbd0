"""Launchers for the selective scan."""

import math

import torch
from torch import Tensor

from tsfast.backends.triton.launch import blocks, dense, launch, power_of_two
from tsfast.kernels import scan as kernels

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
    launch(kernels.scan, (grid,), system, dense(skip), y, (length, *a.shape), **tile)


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
        kernels.selective_scan_backward, (batch * across,), tuple(map(dense, (u, delta, a, b, c))),
        dense(skip), dense(dy), grads, memory, (length, channels, states), chunk, **tile,
    )  # fmt: skip
    for part, axis, total in zip(parts, (0, 2, 2, 0), summed, strict=True):
        if total is not None:
            torch.sum(part, axis, out=total)
