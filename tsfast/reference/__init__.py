"""Each op in plain PyTorch: its definition, the tests' oracle and the fallback.

Names and signatures are those of `tsfast.ops`, where they are documented and checked.
"""

from tsfast.reference.bins import bin_matmul, gated_bin_matmul
from tsfast.reference.decomposition import series_decompose
from tsfast.reference.dropout import dropout
from tsfast.reference.feed_forward import activation_dropout, feed_forward
from tsfast.reference.losses import frequency_loss, mixture_loss
from tsfast.reference.lowrank import lowrank_bin_matmul
from tsfast.reference.norm import instance_norm, rescale, reversible_norm
from tsfast.reference.spectral import norm_spectral_modulate, spectral_modulate
from tsfast.reference.stft import istft, stft
from tsfast.reference.time_frequency import frequency_feed_forward

__all__ = [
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
