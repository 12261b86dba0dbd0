"""CycleNet's learned cycle."""

import torch
from torch import Tensor


def add_cycle(x: Tensor, table: Tensor, index: Tensor, scale: float = 1.0) -> Tensor:
    slots = (index[:, None] + torch.arange(x.shape[1], device=x.device)) % table.shape[0]
    return x.add(table.index_select(0, slots.flatten()).view(x.shape), alpha=scale)
