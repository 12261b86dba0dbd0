"""The post-norm Transformer layer that several models stack."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks
from tsfast.ops.core.children import fusable, is_unmodified
from tsfast.ops.encoder import encoder_layers_at_once


@fusable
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
        close = ops.ResidualNorm if norm == "layer" else ops.ResidualBatchNorm
        both = dropout + mixer_dropout - dropout * mixer_dropout  # two masks in a row are one
        self.mixer, self.after_mixer = mixer, close(dim, both)
        self.feed_forward = ops.FeedForward(dim, hidden, dropout=dropout)
        self.after_feed_forward = close(dim, dropout)

    def parts(self) -> tuple[nn.Module, ...]:
        own: Any = self._modules  # attribute look-up on a module is slow
        return own["mixer"], own["after_mixer"], own["feed_forward"], own["after_feed_forward"]

    def forward(self, x: Tensor, *context: Any) -> Tensor:
        """The mixer gets the context too."""
        mixer, first, feed_forward, second = parts = self.parts()
        if (y := encoder_layers_at_once(x, [parts])) is not None:
            return y
        x = first(x, mixer(x, *context))
        return second(x, feed_forward(x))


class EncoderStack(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        layers: Any = self._modules.values()
        unmodified = not torch.is_grad_enabled() and all(
            is_unmodified(one, EncoderLayer) for one in layers
        )
        y = encoder_layers_at_once(input, map(EncoderLayer.parts, layers)) if unmodified else None
        return super().forward(input) if y is None else y


class ResidualAttention(nn.Module):
    """Self-attention that adds the scores of earlier layers to its own (He et al., 2021).

    A sum of scores is one matmul of the queries side by side with the keys side by side. So
    `earlier` lists those of each layer, and no scores are stored.
    """

    def __init__(self, dim: int, heads: int) -> None:
        super().__init__()
        checks.heads(dim, heads)
        self.qkv, self.out, self.heads = nn.Linear(dim, 3 * dim), nn.Linear(dim, dim), heads

    def forward(self, x: Tensor, earlier: list[Tensor]) -> Tensor:
        earlier.append(qkv := self.qkv(x).unflatten(2, (3, self.heads, -1)))
        if (count := len(earlier)) > 1:  # the kernel divides by the root of the joined width
            first = torch.arange(3, device=x.device)[:, None, None] == 0
            qkv = torch.cat(earlier, 4) * torch.where(first, count**0.5, 1).to(qkv.dtype)
        y = ops.self_attention(qkv.flatten(2), self.heads).unflatten(2, (self.heads, count, -1))
        return self.out(y[:, :, :, -1].flatten(2))


class ResidualAttentionStack(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        earlier: list[Tensor] = []
        for layer in self:
            input = layer(input, earlier)
        return input
