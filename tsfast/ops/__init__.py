"""Fused functions and drop-in layers. Series are `[B, L, C]`: batch, time, channel."""

from tsfast.ops.dropout import Dropout, dropout
from tsfast.ops.feed_forward import FeedForward, activation_dropout, feed_forward
from tsfast.ops.losses import frequency_loss
from tsfast.ops.norm import RevIN, instance_norm, rescale, reversible_norm
from tsfast.ops.spectral import SpectralEmbedding, norm_spectral_modulate, spectral_modulate

__all__ = [
    "Dropout",
    "FeedForward",
    "RevIN",
    "SpectralEmbedding",
    "activation_dropout",
    "dropout",
    "feed_forward",
    "frequency_loss",
    "instance_norm",
    "norm_spectral_modulate",
    "rescale",
    "reversible_norm",
    "spectral_modulate",
]
