"""FITS (Xu et al., 2024): a complex linear layer from the lowest bins to a longer series' bins."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks
from tsfast.ops.core.constants import HoldsTables
from tsfast.reference.transform import waves


class FITS(HoldsTables):
    """`bins` is the cut-off, by default the authors' for six harmonics of a period of 24."""

    analysis: Tensor
    synthesis: Tensor

    def __init__(self, seq_len: int, pred_len: int, channels: int, bins: int | None = None) -> None:
        super().__init__()
        bins = (seq_len // 24 + 1) * 6 + 10 if bins is None else bins
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, bins=bins)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        bins, total = min(bins, seq_len // 2 + 1), seq_len + pred_len
        outputs, bound = min(bins * total // seq_len, total // 2 + 1), bins**-0.5
        self.weight = nn.Parameter(
            F.pad(torch.empty(outputs, bins, 1).uniform_(-bound, bound), (0, 1))
        )
        self.bias = nn.Parameter(F.pad(torch.empty(outputs, 1).uniform_(-bound, bound), (0, 1)))
        self.sizes = bins, outputs
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        total = self.seq_len + self.pred_len
        read, written = map(torch.arange, self.sizes)
        ahead = waves(total, written, inverse=True)[:, self.seq_len :]
        return {"analysis": waves(self.seq_len, read), "synthesis": ahead * total / self.seq_len}

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.instance_norm(x, unbiased=True)
        re, im = self.weight.unbind(2)
        weight = torch.cat([torch.cat([re, -im], 1), torch.cat([im, re], 1)])
        lowest = F.linear(ops.transposed_copy(x), self.analysis)
        spectrum = F.linear(lowest, weight, self.bias.T.flatten())
        return ops.rescale((spectrum @ self.synthesis).mT.to(std.dtype), std, mean)
