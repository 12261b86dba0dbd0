"""SOFTS (Han et al., 2024): channels as tokens, which meet in one pooled core."""

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.models.encoder import EncoderLayer
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped


class _Star(nn.Module):
    """Each feature of the core is the channels' softmax mean; in training, a draw from them."""

    def __init__(self, d_model: int, core: int) -> None:
        super().__init__()
        self.gather = ops.FeedForward(d_model, d_model, core)
        self.spread = ops.FeedForward(d_model + core, d_model, d_model)

    def forward(self, x: Tensor) -> Tensor:
        offers = self.gather(x)
        shares = offers.softmax(1)
        if self.training:
            draw = torch.rand(offers[:, :1].shape, device=x.device)
            core = offers.gather(1, (shares.cumsum(1)[:, :-1] < draw).sum(1, keepdim=True))
        else:
            core = (offers * shares).sum(1, keepdim=True)
        return self.spread(torch.cat([x, core.to(x.dtype).expand(-1, x.shape[1], -1)], 2))


class SOFTS(Drops):
    """The authors' code, without the calendar features that it may take as further tokens."""

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, d_model: int = 128, core: int = 64,
        hidden: int = 128, layers: int = 2, dropout: float = 0.0,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, layers=layers)
        checks.positive(d_model=d_model)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.embedding, self.dropout = nn.Linear(seq_len, d_model), dropout
        self.layers = nn.Sequential(
            *(EncoderLayer(_Star(d_model, core), d_model, hidden, dropout) for _ in range(layers))
        )
        self.head = nn.Linear(d_model, pred_len)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        z = self.layers(dropped(self.drop, self.embedding(ops.transposed_copy(x))))
        return ops.rescale(self.head(z).mT.to(std.dtype), std, mean)
