"""Dropout, with an activation before it or a residual sum after it. Its mask is never stored.

An element is kept by a hash of the seed and its row-major position, so any kernel can apply the
mask again. A longer seed gives a transpose or a slice the mask of the whole tensor. The bits are
those of csrc/simd/random.h.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .activation import IDENTITY, activated, through_activation
from .tiles import RUN, launch_over_runs, load_run, own_block, store_run


class Mask(NamedTuple):
    """Kernels take None in its place where nothing is dropped."""

    seed: tl.tensor
    seed_length: tl.tensor  # where it is 1, Triton compiles the renumbering away
    threshold: tl.tensor
    gain: tl.tensor


def dropout_mask(p: float, seed: Tensor | None) -> Mask | None:
    if seed is None:
        return None
    threshold = min(int(p * 2**32), 2**32 - 1)
    # As an int32 with the same bits, so that every rate shares one compiled kernel.
    signed = threshold - (threshold >> 31 << 32)
    return Mask(seed, len(seed), signed, 1 / (1 - p) if p < 1 else 0.0)


@triton.jit
def mix_bits(x: tl.tensor) -> tl.tensor:
    x = (x ^ (x >> 16)) * tl.full([], 0x7FEB352D, tl.uint32)
    x = (x ^ (x >> 15)) * tl.full([], 0x846CA68B, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def renumbered(i: tl.tensor, mask: Mask) -> tl.tensor:
    """`offset + Σ jump · ⌊i / period⌋`, for a seed `[key, offset, period, jump, period, ...]`."""
    position = tl.zeros_like(i) + tl.load(mask.seed + 1).to(tl.uint32)
    for level in range(2, mask.seed_length, 2):
        period, jump = tl.load(mask.seed + level), tl.load(mask.seed + level + 1)
        position += i // period.to(tl.uint32) * jump.to(tl.uint32)
    return position


@triton.jit
def drop(values: tl.tensor, position: tl.tensor, mask: Mask) -> tl.tensor:
    """Applies the mask to the elements at these 64-bit positions."""
    if mask is not None:
        key = tl.load(mask.seed)
        if mask.seed_length > 1:
            position = renumbered(position.to(tl.uint32), mask).to(tl.int64)
        inner = mix_bits(position.to(tl.uint32) + key.to(tl.uint32))
        bits = mix_bits(inner ^ ((position >> 32).to(tl.uint32) + (key >> 32).to(tl.uint32)))
        values *= tl.where(bits >= tl.cast(mask.threshold, tl.uint32), mask.gain, 0.0)
    return values


@triton.jit(do_not_specialize=["count"])
def dropout_kernel(
    x: tl.tensor, up: tl.tensor, residual: tl.tensor, y: tl.tensor, dy: tl.tensor, dx: tl.tensor,
    dup: tl.tensor, count: tl.tensor, mask: Mask, ACTIVATION: tl.constexpr,
) -> None:  # fmt: skip
    """`y = residual + dropout(activation(x) ∘ up)`, or given dy the gradients of x and up."""
    position, before = own_block(0, RUN), load_run(x, count)
    factor = 1.0 if up is None else load_run(up, count)
    after = activated(before, ACTIVATION)[0]
    if dy is None:
        store_run(y, count, load_run(residual, count) + drop(after * factor, position, mask))
    else:
        grad = drop(load_run(dy, count), position, mask)
        store_run(dx, count, through_activation(before, grad * factor, ACTIVATION))
        store_run(dup, count, grad * after)


def launch_dropout(
    x: Tensor, seed: Tensor | None, p: float, activation: int, **tensors: Tensor | None
) -> None:
    mask = dropout_mask(p, seed)
    launch_over_runs(dropout_kernel, x.numel(), x=x, mask=mask, ACTIVATION=activation, **tensors)


def residual_dropout_forward(
    update: Tensor, seed: Tensor | None, x: Tensor | None, p: float, y: Tensor
) -> None:
    launch_dropout(update, seed, p, IDENTITY.value, residual=x, y=y)


def dropout_forward(x: Tensor, seed: Tensor, p: float, y: Tensor) -> None:
    residual_dropout_forward(x, seed, None, p, y)
