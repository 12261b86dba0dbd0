"""FilterNet (Yi et al., 2024), with its plain filter: a learned spectrum, then a two-layer head."""

from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks


class FilterNet(nn.Module):
    def __init__(self, seq_len: int, pred_len: int, channels: int, hidden: int = 256) -> None:
        super().__init__()
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.norm, self.filter = ops.RevIN(channels), ops.SpectralEmbedding(seq_len, channels, ())
        self.head = ops.FeedForward(seq_len, hidden, pred_len, "leaky_relu")

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        return self.norm(self.head(self.filter(self.norm(x, "norm")).mT).mT, "denorm")
