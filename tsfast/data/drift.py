"""How far the distributions of a series' patches lie apart, in time and in frequency."""

import itertools

import torch
from torch import Tensor

from tsfast import ops
from tsfast.reference.discrepancy import median_distance


def _between(patches: Tensor) -> Tensor:
    """The MMD of every pair in `[patches, samples, C]`, at one bandwidth so that they compare."""
    sigma = float(median_distance(patches.flatten(0, 1)))
    result = torch.zeros(len(patches), len(patches))
    for i, j in itertools.combinations(range(len(patches)), 2):
        result[i, j] = result[j, i] = ops.mmd(patches[i], patches[j], sigma)
    return result


def patch_drift(x: Tensor, patches: int, patch_len: int) -> dict[str, Tensor]:
    """`[patches, patches]` squared MMDs between the last patches of x `[T, C]`, by domain.

    A sample is one step across all channels, or the magnitudes of one bin of the patch's DFT.
    """
    if patches < 2 or patch_len < 4 or patches * patch_len > len(x):
        raise ValueError(
            f"the series is too short: {len(x)} rows do not give {max(2, patches)} patches of "
            f"{max(4, patch_len)} steps"
        )
    steps = x[len(x) - patches * patch_len :].unflatten(0, (patches, patch_len))
    bins = torch.fft.rfft(steps, dim=1, norm="ortho").abs().contiguous()
    return {"time": _between(steps), "frequency": _between(bins)}
