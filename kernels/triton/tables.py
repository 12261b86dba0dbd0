"""Tables that depend on sizes alone. Each takes a dozen launches to build, so they are kept."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.backends.tables import kept
from tsfast.reference.transform import waves


@kept
def roots_of_unity(length: int, device: torch.device) -> Tensor:
    """`[length, 2]` cosines and sines of one turn, rounded once."""
    angle = torch.arange(length, dtype=torch.float64, device=device) * (2 * torch.pi / length)
    return torch.stack([angle.cos(), angle.sin()], 1).float()


def _real_dft(length: int, device: torch.device, inverse: bool) -> Tensor:
    """`[2, bins, length]`: the DFT, or the transpose of the inverse real DFT."""
    return waves(length, torch.arange(length // 2 + 1, device=device), inverse).view(2, -1, length)


@kept
def frame_transform(n_fft: int, device: torch.device, inverse: bool, transposed: bool) -> Tensor:
    """`[n_fft, 2·bins]` or its transpose: a frame's DFT, or the transpose of the inverse."""
    table = _real_dft(n_fft, device, inverse).permute(2, 1, 0).flatten(1)
    return table.T.contiguous() if transposed else table


@kept
def planar_dft(length: int, device: torch.device) -> Tensor:
    """`[2, bins, pitch]`: the DFT's real and imaginary parts, padded to a multiple of 16 steps."""
    return F.pad(_real_dft(length, device, False), (0, -length % 16)).contiguous()
