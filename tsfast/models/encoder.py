"""The post-norm Transformer layer that several models stack."""

from torch import Tensor, nn

from tsfast import ops
from tsfast.ops import checks


class _ResidualBatchNorm(nn.BatchNorm1d):
    def __init__(self, dim: int, dropout: float) -> None:
        super().__init__(dim)
        self.dropout = dropout

    def forward(self, x: Tensor, update: Tensor) -> Tensor:  # type: ignore[override]
        total = x + ops.dropout(update, self.dropout, self.training)
        return super().forward(total.flatten(0, -2)).view(x.shape)


class EncoderLayer(nn.Module):
    """A token mixer, then a feed-forward, each followed by residual, dropout and norm."""

    def __init__(
        self,
        mixer: nn.Module,
        dim: int,
        hidden: int,
        dropout: float,
        norm: str = "layer",
        mixer_dropout: float = 0.0,
    ) -> None:
        super().__init__()
        checks.choice("norm", norm, ("layer", "batch"))
        close = ops.ResidualNorm if norm == "layer" else _ResidualBatchNorm
        both = dropout + mixer_dropout - dropout * mixer_dropout  # two masks in a row are one
        self.mixer, self.after_mixer = mixer, close(dim, both)
        self.feed_forward = ops.FeedForward(dim, hidden, dropout=dropout)
        self.after_feed_forward = close(dim, dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = self.after_mixer(x, self.mixer(x))
        return self.after_feed_forward(x, self.feed_forward(x))
