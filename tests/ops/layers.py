"""Each public layer at small sizes, with the arguments of a call."""

import torch

from tsfast import ops


def series():
    return torch.randn(3, 12, 4)


LAYERS = {
    "attention_layer": lambda: (ops.SelfAttention(4, 2, 0.2), (series(),)),
    "correlation_layer": lambda: (ops.AutoCorrelation(), (series(), *torch.randn(2, 3, 9, 4))),
    "cycle_layer": lambda: (ops.RecurrentCycle(5, 4), (torch.arange(3), 12)),
    "decomposition_layer": lambda: (ops.SeriesDecomposition(5), (series(),)),
    "dropout_layer": lambda: (ops.Dropout(0.3), (series(),)),
    "gated_experts": lambda: (
        ops.MixtureOfExperts(4, 3, 2, renormalize=False, shared_expert=ops.FeedForward(4, 5)),
        (series(),),
    ),
    "subspace_experts": lambda: (ops.PatternExperts(4, 2, 2), (series(),)),
    "linear_experts": lambda: (ops.PatternExperts(4, 3, 2, router="linear"), (series(),)),
    "feed_forward_layer": lambda: (ops.FeedForward(4, 9, dropout=0.2), (series(),)),
    "fourier_layer": lambda: (ops.FourierMix(), (series(),)),
    "inception_layer": lambda: (ops.InceptionConv2d(2, 3, 3), (torch.randn(3, 2, 2, 7),)),
    "inception_layer_in_the_fourier_domain": lambda: (
        ops.InceptionConv2d(8, 8, 5),
        (torch.randn(4, 8, 5, 9),),
    ),
    "legendre_layer": lambda: (ops.LegendreMemory(10, 5, order=6, modes=3), (series(),)),
    "modes_layer": lambda: (ops.FourierModes(4, 2, [0, 2, 6], range(3)), (series(),)),
    "cross_modes_layer": lambda: (
        ops.FourierModes(4, 2, [0, 3], key_modes=[0, 2, 4]),
        (series() / 4, torch.randn(3, 9, 4) / 4),
    ),
    "norm_layer": lambda: (ops.RevIN(4), (series(), "norm")),
    "patch_layer": lambda: (ops.PatchEmbedding(12, 6, 4, 2, dropout=0.2), (series(),)),
    "periodic_layer": lambda: (
        ops.PeriodicEmbedding(4, [0.3], origin=5),
        (torch.arange(36).view(3, 12), series()),
    ),
    "residual_layer": lambda: (ops.ResidualNorm(4, 0.2), (series(), series())),
    "batch_norm_layer": lambda: (ops.ResidualBatchNorm(4, 0.2), (series(), series())),
    "spectral_layer": lambda: (
        ops.SpectralEmbedding(12, 4, ((3, 1), (2, 3))),
        (series(), torch.arange(3)),
    ),
    "shared_encoder": lambda: (
        ops.TimeFrequencyEncoder(12, 4, (4, 8), "shared", dropout=0.2),
        (series(),),
    ),
    "individual_encoder": lambda: (
        ops.TimeFrequencyEncoder(12, 4, (4, 8), "individual", dropout=0.2),
        (series(),),
    ),
    "gated_encoder": lambda: (
        ops.TimeFrequencyEncoder(12, 4, (4, 8), "gated", dropout=0.2),
        (series(),),
    ),
}
