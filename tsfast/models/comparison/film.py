"""FiLM (Zhou et al., 2022): Legendre memories of several lengths, mixed by a linear layer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks


class FiLM(nn.Module):
    """Each memory's window is one of `scales` times the horizon."""

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, order: int = 256, modes: int = 32,
        scales: Sequence[int] = (1, 2, 4),
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, scales=len(scales))
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        shorter = min(seq_len, pred_len)
        sizes = pred_len, order, max(1, min(modes, shorter // 2)), shorter - 1
        self.norm = ops.RevIN(channels)
        self.memories = nn.ModuleList(ops.LegendreMemory(n * pred_len, *sizes) for n in scales)
        self.mix = nn.Linear(len(scales), 1)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x = self.norm(x, "norm")
        y = self.mix(torch.stack([memory(x) for memory in self.memories], -1))
        return self.norm(y[..., 0], "denorm")
