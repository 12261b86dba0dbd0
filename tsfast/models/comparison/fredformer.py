"""Fredformer (Piao et al., 2024): attention between channels, within each band of the spectrum."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped
from tsfast.ops.core.constants import HoldsTables
from tsfast.reference.transform import waves


class _Layer(Drops):
    def __init__(self, dim: int, heads: int, head_size: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.first_norm, self.second_norm = nn.LayerNorm(dim), nn.LayerNorm(dim)
        self.qkv = nn.Linear(dim, 3 * heads * head_size)
        self.out = nn.Linear(heads * head_size, dim)
        self.feed_forward = ops.FeedForward(dim, hidden, dropout=dropout)
        self.heads, self.dropout = heads, dropout

    def forward(self, x: Tensor) -> Tensor:
        mixed = ops.self_attention(self.qkv(self.first_norm(x)), self.heads)
        x = x + dropped(self.drop, self.out(mixed))
        return x + dropped(self.drop, self.feed_forward(self.second_norm(x)))


class _Head(nn.Module):
    """From `[B, C, bands, width]` to one part of the forecast's spectrum."""

    def __init__(self, bands: int, width: int, pred_len: int) -> None:
        super().__init__()
        self.part, size = nn.Linear(width, width), bands * width
        self.layers = nn.ModuleList(nn.Linear(size, size) for _ in range(3))
        self.out = nn.Linear(size, pred_len)

    def forward(self, x: Tensor) -> Tensor:
        x = self.part(x).flatten(2)
        for layer in self.layers:
            x = x + layer(x).relu()
        return self.out(x)


class Fredformer(Drops, HoldsTables):
    """The authors' model with exact attention, without the layers that it builds and never calls.

    Args:
        band: the bins in each band.
        dim: the width of the attention layers; a band's result is `2 · d_model` wide.
    """

    analysis: Tensor
    synthesis: Tensor

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, band: int = 4, d_model: int = 24,
        dim: int = 128, layers: int = 2, heads: int = 8, head_size: int = 32, hidden: int = 96,
        dropout: float = 0.2,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, band=band, dim=dim)
        checks.positive(d_model=d_model, layers=layers, heads=heads, head_size=head_size)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.band, self.dropout = min(band, seq_len), dropout
        self.embedding, self.project = nn.Linear(2 * self.band, dim), nn.Linear(dim, 2 * d_model)
        self.layers = nn.Sequential(
            *(_Layer(dim, heads, head_size, hidden, dropout) for _ in range(layers))
        )
        self.parts = nn.ModuleList(
            _Head(seq_len // self.band, 2 * d_model, pred_len) for _ in range(2)
        )
        self.head = nn.Linear(2 * pred_len, pred_len)
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        bands = self.seq_len // self.band
        parts = waves(self.seq_len, torch.arange(bands * self.band))
        analysis = parts.view(2, bands, self.band, -1).transpose(0, 1)
        re, im = (waves(self.pred_len, torch.arange(self.pred_len)) / self.pred_len).chunk(2)
        inverse = torch.cat([torch.cat([re, im], 1), torch.cat([-im, re], 1)])
        return {"analysis": analysis.flatten(0, 2), "synthesis": inverse}

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        bands = F.linear(ops.transposed_copy(x), self.analysis).unflatten(2, (-1, 2 * self.band))
        z = dropped(self.drop, self.embedding(bands.transpose(1, 2).contiguous()))
        z = self.project(dropped(self.drop, self.layers(z.flatten(0, 1)).reshape(z.shape)))
        spectrum = torch.cat([part(z.transpose(1, 2)) for part in self.parts], 2)
        y = self.head(F.linear(spectrum, self.synthesis))
        return ops.rescale(y.mT.to(std.dtype), std, mean)
