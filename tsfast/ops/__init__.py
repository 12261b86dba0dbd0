"""Fused functions and drop-in layers. Series are `[B, L, C]`: batch, time, channel."""

from tsfast.migrations import pickles
from tsfast.ops.attention import SelfAttention, self_attention
from tsfast.ops.attention_heads import dot_product_attention
from tsfast.ops.batch_norm import activation_batch_norm
from tsfast.ops.bins import bin_matmul, gated_bin_matmul
from tsfast.ops.circular import circular_conv
from tsfast.ops.convolution import grouped_conv
from tsfast.ops.correlation import AutoCorrelation
from tsfast.ops.cycle import RecurrentCycle, add_cycle
from tsfast.ops.decomposition import SeriesDecomposition, series_decompose
from tsfast.ops.discrepancy import mmd
from tsfast.ops.dropout import Dropout, dropout
from tsfast.ops.experts import PatternExperts, moe_mlp
from tsfast.ops.feed_forward import FeedForward, activation_dropout, feed_forward
from tsfast.ops.fourier import FourierMix, fourier_mix
from tsfast.ops.frequencies import extract_frequencies
from tsfast.ops.inception import InceptionConv2d
from tsfast.ops.legendre import LegendreMemory
from tsfast.ops.losses import frequency_loss, mixture_loss
from tsfast.ops.lowrank import lowrank_bin_matmul
from tsfast.ops.mixture import MixtureOfExperts
from tsfast.ops.modes import FourierModes
from tsfast.ops.norm import RevIN, instance_norm, rescale, reversible_norm
from tsfast.ops.patch import PatchEmbedding, patch_embed
from tsfast.ops.periodic import PeriodicEmbedding, periodic_embed
from tsfast.ops.recurrent import gru, lstm, rnn
from tsfast.ops.residual import ResidualBatchNorm, ResidualNorm, residual_norm
from tsfast.ops.residual_batch import residual_batch_norm, residual_dropout
from tsfast.ops.routing import subspace_affinity, subspace_route, topk_route
from tsfast.ops.scan import selective_scan
from tsfast.ops.spectral import SpectralEmbedding, norm_spectral_modulate, spectral_modulate
from tsfast.ops.stft import istft, stft
from tsfast.ops.time_frequency import frequency_feed_forward
from tsfast.ops.time_frequency_encoder import TimeFrequencyEncoder
from tsfast.ops.transpose import transposed_copy

__all__ = [
    "AutoCorrelation",
    "Dropout",
    "FeedForward",
    "FourierMix",
    "FourierModes",
    "InceptionConv2d",
    "LegendreMemory",
    "MixtureOfExperts",
    "PatchEmbedding",
    "PatternExperts",
    "PeriodicEmbedding",
    "RecurrentCycle",
    "ResidualBatchNorm",
    "ResidualNorm",
    "RevIN",
    "SelfAttention",
    "SeriesDecomposition",
    "SpectralEmbedding",
    "TimeFrequencyEncoder",
    "activation_batch_norm",
    "activation_dropout",
    "add_cycle",
    "bin_matmul",
    "circular_conv",
    "dot_product_attention",
    "dropout",
    "extract_frequencies",
    "feed_forward",
    "fourier_mix",
    "frequency_feed_forward",
    "frequency_loss",
    "gated_bin_matmul",
    "grouped_conv",
    "gru",
    "instance_norm",
    "istft",
    "lowrank_bin_matmul",
    "lstm",
    "mixture_loss",
    "mmd",
    "moe_mlp",
    "norm_spectral_modulate",
    "patch_embed",
    "periodic_embed",
    "rescale",
    "residual_batch_norm",
    "residual_dropout",
    "residual_norm",
    "reversible_norm",
    "rnn",
    "selective_scan",
    "self_attention",
    "series_decompose",
    "spectral_modulate",
    "stft",
    "subspace_affinity",
    "subspace_route",
    "topk_route",
    "transposed_copy",
]

pickles.register(__name__)
