"""The headline cases. In a name, C is the number of channels and L the input's length."""

from functools import partial

import torch
from torch import nn

from tsfast.bench.cases import Built, Case, ModelCase, ModuleCase, OpCase
from tsfast.ops import PatternExperts, TimeFrequencyEncoder
from tsfast.samples import all_samples
from tsfast.samples.declaration import Sizes
from tsfast.training import recipe_for


def encoder(kernel: str, n_fft: int, batch: int, length: int, channels: int) -> Built:
    """One scale of TFDNet: the STFT, its bin matmuls and the inverse."""
    x = torch.randn(batch, channels, length).mT.requires_grad_()
    return TimeFrequencyEncoder(length, channels, n_fft, kernel, dropout=0.05), (x,)


def _experts(top_k: int, tokens: int, width: int) -> Built:
    return PatternExperts(width, 16, top_k), (torch.randn(tokens, width, requires_grad=True),)


def _transformer(batch: int, tokens: int, width: int) -> Built:
    layer = nn.TransformerEncoderLayer(width, 8, 4 * width, activation="gelu", batch_first=True)
    x = torch.randn(batch, tokens, width, requires_grad=True)
    return nn.TransformerEncoder(layer, 2, enable_nested_tensor=False), (x,)


_TFPS = {"norm": "batch", "attention_dropout": 0.3}  # as it is trained on any file
_WIDE = {"batch": 32, "length": 336, "channels": 321}
_GATED = {"gated": True, "bias": False, "activation": "silu", "p": 0.0}


class HeadlineOp:
    """A function of `tsfast.ops` at two shapes, and the values of one `axis` for the second.

    The shapes are the op's first two paper shapes, or else the first with each of `changes`.
    """

    def __init__(self, function: str, axis: str, sweep: tuple[int, ...], *changes: Sizes) -> None:
        paper = all_samples()[function].paper
        shapes = [paper[0] | change for change in changes] or paper[:2]
        self.cases, self.axis, self.sweep = [OpCase(function, x) for x in shapes], axis, sweep


_LENGTHS, _TOKENS = (48, 96, 192, 336, 720), (24, 96, 384, 1536, 6144)
HEADLINE_OPS = {
    "spectral_modulate": HeadlineOp("spectral_modulate", "length", _LENGTHS),
    "norm_spectral_modulate": HeadlineOp("norm_spectral_modulate", "channels", (1, 3, 7, 21, 64)),
    "stft": HeadlineOp("stft", "length", _LENGTHS),
    "bin_matmul": HeadlineOp(
        "bin_matmul", "frames", (7, 13, 22, 46, 91), {},
        {"batch": 8, "channels": 321, "bins": 17, "frames": 46},
    ),
    "lowrank_bin_matmul": HeadlineOp("lowrank_bin_matmul", "batch", (1, 4, 16, 64, 256)),
    "gated_bin_matmul": HeadlineOp(
        "gated_bin_matmul", "kernels", (1, 2, 4, 8, 16), {}, {"bins": 17, "frames": 33}
    ),
    "subspace_route": HeadlineOp(
        "subspace_route", "batch", _TOKENS, {}, {"num_experts": 4, "columns": 28}
    ),
    "topk_route": HeadlineOp("topk_route", "experts", (2, 4, 16, 64, 256), {}, {"experts": 4}),
    "moe_mlp": HeadlineOp("moe_mlp", "batch", _TOKENS),
    "gated-moe_mlp": HeadlineOp(
        "moe_mlp", "count", (2, 4, 8, 16, 64),
        _GATED | {"batch": 512, "width": 384, "hidden": 768, "count": 8},
        _GATED | {"batch": 4096, "width": 64, "hidden": 128, "count": 8},
    ),
    "gated-feed_forward": HeadlineOp(
        "feed_forward", "hidden", (64, 128, 256, 512, 1024), _GATED,
        _GATED | {"batch": 2048, "width": 128, "hidden": 512, "outputs": 128},
    ),
}  # fmt: skip


_FUSED: dict[str, Case] = {
    "spectral_modulate-C321": HEADLINE_OPS["spectral_modulate"].cases[0],
    "spectral_modulate-C7": HEADLINE_OPS["spectral_modulate"].cases[1],
    "experts-top1": ModuleCase(partial(_experts, 1), (1536, 112)),
    "experts-top2": ModuleCase(partial(_experts, 2), (1536, 112)),
}
PAPER_STEPS = {
    "timeemb-C321": ModelCase("timeemb", 64, 321, 96, 96),
    "timeemb-C7": ModelCase("timeemb", 256, 7, 96, 96),
    "tfdnet-ik-C7": ModelCase("tfdnet-ik", 128, 7, 512, 96),
    "tfdnet-mk-C7": ModelCase("tfdnet-mk", 128, 7, 512, 96),
    "tfdnet-ik-C321": ModelCase("tfdnet-ik", 8, 321, 720, 720),
    "tfps": ModelCase("tfps", 128, 7, 96, 96, _TFPS | {"num_experts": 16}),
}
HEADLINES: dict[str, Case] = {
    **_FUSED,
    "instance_norm": OpCase("instance_norm", _WIDE),
    "series_decompose": OpCase("series_decompose", _WIDE | {"kernel_size": 25}),
    "dropout": OpCase("dropout", {"batch": 10752, "width": 128}),
    "periodic_embed": OpCase("periodic_embed", {"batch": 32, "length": 816, "count": 256}),
    **PAPER_STEPS,
    "tfdnet-ik-L1440": ModelCase("tfdnet-ik", 8, 321, 1440, 720),
    "tfdnet-ik-inference": ModelCase("tfdnet-ik", 1, 7, 96, 192, inference=True),
    "tfps-as-scored": ModelCase("tfps", 128, 7, 96, 96, recipe_for("tfps", "ETTh1", 96).options),
    "tfps-inference": ModelCase("tfps", 1, 7, 96, 192, _TFPS, inference=True),
    "patchlinear-inference": ModelCase("patchlinear", 32, 321, 336, 96, inference=True),
    "patchlinear": ModelCase("patchlinear", 32, 7, 336, 96),
    "patchtst": ModelCase("patchtst", 32, 7, 336, 96),
}
GPU_HEADLINES: dict[str, Case] = {
    **_FUSED,
    "stft-lowrank-C321": ModuleCase(partial(encoder, "individual", 16), (8, 720, 321)),
    "stft-gated-C7": ModuleCase(partial(encoder, "gated", 16), (128, 512, 7)),
    "gated-mlp": HEADLINE_OPS["gated-feed_forward"].cases[0],
    "gated-experts": HEADLINE_OPS["gated-moe_mlp"].cases[1],
    **PAPER_STEPS,
    "transformer-L96": ModuleCase(_transformer, (32, 96, 128), accelerated=True),
    "transformer-L866": ModuleCase(_transformer, (16, 866, 512), accelerated=True),
}
SHORTCUTS = {"patchlinear-inference"}  # it folds linear layers into one
