"""The Transformer of Kong et al. (2025), with a periodic embedding started from the spectrum."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops, reference
from tsfast.models.calendar import CalendarEmbedding, FixedEmbedding
from tsfast.models.encoder import EncoderLayer
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped
from tsfast.ops.core.constants import HoldsTables
from tsfast.ops.patch import sinusoidal_positions

EMBEDDINGS = ("fixed", "time2vec", "calendar", "fourier-fast", "fourier")


class _Attention(Drops):
    def __init__(self, dim: int, heads: int, dropout: float, causal: bool = False) -> None:
        super().__init__()
        self.query, self.key_value = nn.Linear(dim, dim), nn.Linear(dim, 2 * dim)
        self.out = nn.Linear(dim, dim)
        self.heads, self.dropout, self.causal = heads, dropout, causal

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        parts = self.query(x), *self.key_value(x if memory is None else memory).chunk(2, 2)
        q, k, v = (part.unflatten(2, (self.heads, -1)).transpose(1, 2) for part in parts)
        if (p := self.rate()) is None:
            y = reference.dot_product_attention(q, k, v, p=self.drop, causal=self.causal)  # type: ignore[arg-type]
        else:
            y = ops.dot_product_attention(q, k, v, p=p, causal=self.causal)
        return self.out(y.transpose(1, 2).flatten(2))


class _DecoderLayer(EncoderLayer):
    def __init__(self, heads: int, dim: int, hidden: int, dropout: float) -> None:
        super().__init__(_Attention(dim, heads, dropout, causal=True), dim, hidden, dropout)
        self.cross = _Attention(dim, heads, dropout)
        self.after_cross = ops.ResidualNorm(dim, dropout)

    def forward(self, x: Tensor, memory: Tensor) -> Tensor:
        x = self.after_mixer(x, self.mixer(x))
        x = self.after_cross(x, self.cross(x, memory))
        return self.after_feed_forward(x, self.feed_forward(x))


class _Embedding(HoldsTables):
    position: Tensor

    def __init__(self, length: int, channels: int, d_model: int, temporal: nn.Module) -> None:
        super().__init__()
        self.value, self.temporal = nn.Linear(channels, d_model, bias=False), temporal
        self.sizes = length, d_model
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        return {"position": sinusoidal_positions(*self.sizes)}

    def forward(self, x: Tensor, first_step: Tensor) -> Tensor:
        t = first_step[:, None] + torch.arange(x.shape[1], device=x.device)
        return self.temporal(t, self.value(x), self.position)


class FourierTransformer(Drops):
    """An encoder-decoder that forecasts in one pass, from the last `label_len` steps and zeros.

    Args:
        omega: radians per step, from `ops.extract_frequencies` on the training rows.
        embedding: "fourier" starts from omega and trains it at the small rate, "fourier-fast" at
            the full rate. "time2vec", "calendar" and "fixed" need no omega.
        origin: a step number in the middle of the training data; see `ops.PeriodicEmbedding`.
        step_seconds: the time between steps, for the two calendar embeddings.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        omega: Tensor | Sequence[float] | None = None,
        embedding: str = "fourier",
        origin: int = 0,
        step_seconds: float = 3600,
        d_model: int = 512,
        heads: int = 8,
        encoder_layers: int = 2,
        decoder_layers: int = 1,
        hidden: int = 2048,
        dropout: float = 0.1,
        label_len: int = 48,
    ) -> None:
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels)
        checks.positive(encoder_layers=encoder_layers, decoder_layers=decoder_layers)
        checks.non_negative("label_len", label_len)
        checks.heads(d_model, heads)
        checks.choice("embedding", embedding, EMBEDDINGS)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.label_len, self.dropout = min(label_len, seq_len), dropout

        def temporal() -> nn.Module:
            if embedding in ("fixed", "calendar"):
                kind = FixedEmbedding if embedding == "fixed" else CalendarEmbedding
                return kind(d_model, step_seconds)
            start = torch.pi * torch.rand(d_model // 2) if embedding == "time2vec" else omega
            if start is None:
                raise ValueError(
                    f"the {embedding} embedding needs omega: see ops.extract_frequencies"
                )
            return ops.PeriodicEmbedding(d_model, start, origin, constrained=embedding == "fourier")

        decoded, sizes = self.label_len + pred_len, (d_model, hidden, dropout)
        self.encoder_embedding = _Embedding(seq_len, channels, d_model, temporal())
        self.decoder_embedding = _Embedding(decoded, channels, d_model, temporal())
        self.encoder = nn.Sequential()
        for _ in range(encoder_layers):
            self.encoder.append(EncoderLayer(_Attention(d_model, heads, dropout), *sizes))
        self.decoder = nn.ModuleList(_DecoderLayer(heads, *sizes) for _ in range(decoder_layers))
        self.head = nn.Linear(d_model, channels)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        time = checks.time(time, x, "to embed the steps")
        memory = self.encoder_embedding(x, time - self.seq_len)
        memory = self.encoder(dropped(self.drop, memory))
        known = F.pad(x[:, self.seq_len - self.label_len :], (0, 0, 0, self.pred_len))
        y = self.decoder_embedding(known, time - self.label_len)
        y = dropped(self.drop, y)
        for layer in self.decoder:
            y = layer(y, memory)
        return self.head(y[:, self.label_len :])
