"""Samples for what follows the kernel in TFDNet's encoder."""

from typing import Any

import torch

from tsfast import ops
from tsfast.samples.declaration import Arguments, LayerSample, complex_normal, layer, samples
from tsfast.samples.stft import FRAMINGS, PAPER, istft


@samples(
    awkward=[*FRAMINGS, {"p": 0.0, "mixed": False}],
    paper=PAPER,
    own_axes=(0, 1),
    result_axes=(0, 2),
)
def frequency_feed_forward(p: float = 0.2, mixed: bool = True, **sizes: Any) -> Arguments:
    arguments = istft(**sizes)
    batch, channels, bins, _ = arguments["spec"].shape
    arguments |= {"weight": complex_normal(bins, bins) / bins**0.5, "bias": complex_normal(bins, 1)}
    if mixed:
        arguments["gain"] = torch.tensor(0.75)
        arguments["total"] = torch.randn(batch, channels, arguments["length"]).mT
    return arguments | {"p": p}


@layer
def shared_encoder() -> LayerSample:
    return ops.TimeFrequencyEncoder(12, 4, (4, 8), "shared", dropout=0.2), (torch.randn(3, 12, 4),)


@layer
def individual_encoder() -> LayerSample:
    return ops.TimeFrequencyEncoder(12, 4, (4, 8), "individual", dropout=0.2), (
        torch.randn(3, 12, 4),
    )


@layer
def gated_encoder() -> LayerSample:
    return ops.TimeFrequencyEncoder(12, 4, (4, 8), "gated", dropout=0.2), (torch.randn(3, 12, 4),)
