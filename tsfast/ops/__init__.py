"""Fused functions and drop-in layers. Series are `[B, L, C]`: batch, time, channel."""

from tsfast.ops.bins import bin_matmul, gated_bin_matmul
from tsfast.ops.decomposition import SeriesDecomposition, series_decompose
from tsfast.ops.dropout import Dropout, dropout
from tsfast.ops.feed_forward import FeedForward, activation_dropout, feed_forward
from tsfast.ops.losses import frequency_loss, mixture_loss
from tsfast.ops.lowrank import lowrank_bin_matmul
from tsfast.ops.norm import RevIN, instance_norm, rescale, reversible_norm
from tsfast.ops.spectral import SpectralEmbedding, norm_spectral_modulate, spectral_modulate
from tsfast.ops.stft import istft, stft
from tsfast.ops.time_frequency import TimeFrequencyEncoder, frequency_feed_forward

__all__ = [
    "Dropout",
    "FeedForward",
    "RevIN",
    "SeriesDecomposition",
    "SpectralEmbedding",
    "TimeFrequencyEncoder",
    "activation_dropout",
    "bin_matmul",
    "dropout",
    "feed_forward",
    "frequency_feed_forward",
    "frequency_loss",
    "gated_bin_matmul",
    "instance_norm",
    "istft",
    "lowrank_bin_matmul",
    "mixture_loss",
    "norm_spectral_modulate",
    "rescale",
    "reversible_norm",
    "series_decompose",
    "spectral_modulate",
    "stft",
]
