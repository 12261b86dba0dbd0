from collections.abc import Sequence
from typing import Any

import torch

from tsfast.samples.declaration import SERIES_SIZES, Arguments, samples

_AWKWARD = [*SERIES_SIZES, {"slots": ()}, {"slots": (1, 2, 5)}, {"length": 34}, {"length": 70}]
_AWKWARD += [{"batch": 2, "length": n, "channels": 2} for n in (131, 390)]  # two tiles, and the FFT
_AWKWARD += [{"batch": 35, "length": 4, "channels": 2, "slots": (33, 2)}]
_PAPER = [
    {"batch": 64, "length": 96, "channels": 321, "slots": (24, 7)},
    {"batch": 256, "length": 96, "channels": 7, "slots": (24,)},
]


@samples(awkward=[*_AWKWARD, {"length": 1}], paper=_PAPER, checks_indices=True)
def spectral_modulate(
    batch: int = 3, length: int = 12, channels: int = 5, slots: Sequence[int] = (4, 3)
) -> Arguments:
    return {
        "x": torch.randn(batch, length, channels),
        "banks": [torch.randn(count, channels, length // 2 + 1) for count in slots],
        "index": torch.randint(2**30, (batch, len(slots))) % torch.tensor(slots, dtype=torch.int64),
        "weight": torch.randn(length),
    }


@samples(awkward=_AWKWARD, paper=_PAPER, checks_indices=True)
def norm_spectral_modulate(**sizes: Any) -> Arguments:
    return spectral_modulate(**sizes)
