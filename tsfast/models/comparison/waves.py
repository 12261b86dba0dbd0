"""Transforms that are short or partial, as small real matrices."""

import torch
from torch import Tensor


def waves(length: int, bins: int, steps: range | None = None) -> Tensor:
    """`[2 · bins, steps]`: the real parts of the DFT's lowest bins, then the imaginary ones."""
    turns = torch.arange(bins)[:, None] * torch.tensor(steps or range(length)) % length
    angle = turns.double() * (2 * torch.pi / length)
    return torch.cat([angle.cos(), -angle.sin()]).float()


def inverse_waves(length: int, bins: int, steps: range | None = None) -> Tensor:
    """The transpose of `irfft`, from those bins to those steps."""
    counts = 2.0 - (2 * torch.arange(bins) % length == 0).float()
    return waves(length, bins, steps) * counts.repeat(2)[:, None] / length
