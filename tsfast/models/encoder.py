"""The post-norm Transformer layer that several models stack."""

from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops import checks
from tsfast.ops.encoder import encoder_layer_at_once, encoder_layers_at_once
from tsfast.ops.stock import fusable, is_stock

_ResidualBatchNorm = ops.ResidualBatchNorm  # the name under which pickled models may know it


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

    def forward(self, x: Tensor) -> Tensor:
        mixer, first, feed_forward, second = self.parts()
        if (y := encoder_layer_at_once(x, mixer, first, feed_forward, second)) is not None:
            return y
        x = first(x, mixer(x))
        return second(x, feed_forward(x))


class EncoderStack(nn.Sequential):
    def forward(self, input: Tensor) -> Tensor:
        layers: Any = self._modules.values()
        stock = not torch.is_grad_enabled() and all(is_stock(one, EncoderLayer) for one in layers)
        y = encoder_layers_at_once(input, map(EncoderLayer.parts, layers)) if stock else None
        return super().forward(input) if y is None else y
