"""TimeEmb with its filter and its banks folded into the head. An exact shortcut, not a kernel.

The modulation is `x·F + e`, where F is the filter's circulant matrix and e depends only on the slot
and the channel. So the head's first layer is `x·(F·W₁ᵀ) + e·W₁ᵀ`: a filtered weight, and a table
of biases. Training then transforms no batch, and needs no gradient for the head's input.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast import ops
from tsfast.ops.core.planned import planned, shared
from tsfast.ops.feed_forward import biased_mlp, is_one_kernel
from tsfast.ops.linear import dense_linear, runs_in_cpp
from tsfast.ops.spectral import slot_index

Slots = Sequence[Sequence[int]]


def folding_pays(x: Tensor, slots: Slots, w1: Tensor, w2: Tensor) -> bool:
    """It spares one matmul on the batch, and adds three on the table and a transform of W₁."""
    if not (torch.is_grad_enabled() and slots and runs_in_cpp(x)) or x.requires_grad:
        return False
    batch, _, channels = x.shape
    is_large = batch >= 8 * sum(count for count, _ in slots) and batch * channels >= 2 * len(w1)
    return is_large and is_one_kernel(batch * channels, w1.numel() + w2.numel(), on_cpu=True)


@planned()
def folded_forecast(
    x: Tensor, time: Tensor, banks: list[Tensor], weight: Tensor, slots: Slots, *head: Any
) -> Tensor:
    w1, b1, w2, b2, activation = head
    (_, length, channels), w1, weight = x.shape, shared(w1), shared(weight)
    index, tables, chosen, first = slot_index(time, slots).long(), [], [], 0
    for i, bank in enumerate(banks):
        numbers = torch.arange(len(bank), device=x.device)[:, None]
        zeros = x.new_zeros(len(bank), channels, length).mT
        tables.append(ops.spectral_modulate(zeros, [bank], numbers, weight).mT.flatten(0, 1))
        chosen.append(
            (index[:, i, None] + first) * channels + torch.arange(channels, device=x.device)
        )
        first += len(bank)
    table = dense_linear(torch.cat(tables), w1)
    filtered = ops.spectral_modulate(w1.T[None], [], index[:1, :0], weight.flip(0).roll(1))[0].T
    x, mean, std = ops.instance_norm(x, unbiased=True)
    y = biased_mlp(x, filtered, b1, w2, b2, table, torch.stack(chosen, 2).flatten(0, 1), activation)
    return ops.rescale(y, std, mean)
