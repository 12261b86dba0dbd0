from typing import Any

import torch

from tsfast.samples.declaration import Arguments, complex_normal, samples
from tsfast.samples.stft import FRAMINGS, PAPER, istft


@samples(awkward=[*FRAMINGS, {"p": 0.0, "mixed": False}], paper=PAPER)
def frequency_feed_forward(p: float = 0.2, mixed: bool = True, **sizes: Any) -> Arguments:
    arguments = istft(**sizes)
    batch, channels, bins, _ = arguments["spec"].shape
    arguments |= {"weight": complex_normal(bins, bins) / bins**0.5, "bias": complex_normal(bins, 1)}
    if mixed:
        arguments["gain"] = torch.tensor(0.75)
        arguments["total"] = torch.randn(batch, channels, arguments["length"]).mT
    return arguments | {"p": p}
