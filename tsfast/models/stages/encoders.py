"""Encoders, from `[batch, tokens, width]` to the same."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.models.encoder import EncoderLayer
from tsfast.models.stages.sizes import Sizes
from tsfast.ops.core.children import Drops, dropped
from tsfast.ops.transpose import dense
from tsfast.reference.precision import widen


class MixerLayer(nn.Module):
    """A residual MLP across tokens, then one across features."""

    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.tokens, self.features = (
            ops.FeedForward(size, sizes.hidden, dropout=sizes.dropout)
            for size in (sizes.tokens, sizes.width)
        )
        self.dropout = nn.Dropout(sizes.dropout)

    def forward(self, x: Tensor) -> Tensor:
        x = x + dropped(self.dropout, dense(self.tokens(x.mT).mT))
        return x + dropped(self.dropout, self.features(x))


def stationary_haar(x: Tensor, levels: int) -> Tensor:
    """`[levels + 1, ...]`: the details, finest first, then the smooth part, along the last axis."""
    bands = []
    for level in range(levels):
        bands.append((x - x.roll(2**level, -1)) / 2)
        x = x - bands[-1]
    return torch.stack([*bands, x])


def inverse_stationary_haar(bands: Tensor) -> Tensor:
    *details, x = bands.unbind()
    for level, detail in reversed(list(enumerate(details))):
        x = (x + detail + (x - detail).roll(-(2**level), -1)) / 2
    return x


class GeometricAttention(Drops):
    """SimpleTM's mixer: attention between tokens in each wavelet band of their features, scored
    by `(1 - wedge) · q·k + wedge · sqrt(‖q‖²‖k‖² - (q·k)²)`."""

    def __init__(self, width: int, dropout: float, levels: int = 3, wedge: float = 0.3) -> None:
        super().__init__()
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.dropout, self.levels, self.wedge = dropout, levels, wedge

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(stationary_haar(x, self.levels)).chunk(3, -1)
        dot = widen(q @ k.mT)
        norms = widen(q).square().sum(-1)[..., None] * widen(k).square().sum(-1)[..., None, :]
        area = ((norms - dot.square()).relu() + 1e-6).sqrt()
        scores = ((1 - self.wedge) * dot + self.wedge * area) * x.shape[-1] ** -0.5
        weights = dropped(self.drop, scores.softmax(-1).to(v.dtype))
        return self.out(inverse_stationary_haar(weights @ v))


def _stack(name: str, mixer: Callable[[Sizes], nn.Module], sizes: Sizes) -> nn.Module:
    if sizes.width < 2:
        raise ValueError(
            f"the {name} encoder cannot follow this embedding: its layer norm would erase tokens "
            "of width 1. Use the mlp or identity encoder, or a wider embedding"
        )
    layers = range(sizes.layers)
    return nn.Sequential(
        *(EncoderLayer(mixer(sizes), sizes.width, sizes.hidden, sizes.dropout) for _ in layers)
    )


def _attention(sizes: Sizes) -> nn.Module:
    # An embedding without parameters has a width that the user did not choose.
    heads = sizes.heads if sizes.width == sizes.d_model else math.gcd(sizes.heads, sizes.width)
    return ops.SelfAttention(sizes.width, heads, sizes.dropout)


ENCODERS = {
    "identity": lambda _: nn.Identity(),
    "mlp": lambda s: nn.Sequential(*(MixerLayer(s) for _ in range(s.layers))),
    "transformer": lambda s: _stack("transformer", _attention, s),
    "spectral": lambda s: _stack("spectral", lambda s: GeometricAttention(s.width, s.dropout), s),
}
