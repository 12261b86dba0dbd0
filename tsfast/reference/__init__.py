"""Each op in plain PyTorch: its definition, the tests' oracle and the fallback.

Names and signatures are those of `tsfast.ops`, where they are documented and checked.
"""

# ruff: noqa: F401

from tsfast.reference.attention import dot_product_attention, self_attention
from tsfast.reference.batch_norm import activation_batch_norm
from tsfast.reference.bins import bin_matmul, gated_bin_matmul
from tsfast.reference.circular import circular_conv
from tsfast.reference.convolution import grouped_conv
from tsfast.reference.cycle import add_cycle
from tsfast.reference.decomposition import series_decompose
from tsfast.reference.discrepancy import mmd
from tsfast.reference.dropout import dropout
from tsfast.reference.experts import moe_mlp
from tsfast.reference.feed_forward import activation_dropout, feed_forward
from tsfast.reference.fourier import fourier_mix
from tsfast.reference.frequencies import extract_frequencies
from tsfast.reference.losses import frequency_loss, mixture_loss
from tsfast.reference.lowrank import lowrank_bin_matmul
from tsfast.reference.norm import instance_norm, rescale, reversible_norm
from tsfast.reference.patch import patch_embed
from tsfast.reference.periodic import periodic_embed
from tsfast.reference.recurrent import gru, lstm, rnn
from tsfast.reference.residual import residual_batch_norm, residual_dropout, residual_norm
from tsfast.reference.routing import subspace_affinity, subspace_route, topk_route
from tsfast.reference.scan import selective_scan
from tsfast.reference.spectral import norm_spectral_modulate, spectral_modulate
from tsfast.reference.stft import istft, stft
from tsfast.reference.time_frequency import frequency_feed_forward
from tsfast.reference.transpose import transposed_copy
