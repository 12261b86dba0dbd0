"""Chooses how TFDNet's encoder runs, and says why."""

import enum
from typing import Any, NamedTuple

from torch import Tensor

from tsfast.backends import select
from tsfast.host.private import is_exporting, is_traced

KERNELS = ("shared", "individual", "gated")

_MOST_FRAMES, _MOST_GATED = 200, 8
_MOST_FORMED = 1 << 21  # values in the formed kernels
_FEWEST_SHARING = 32  # series for each kernel
_MOST_SMALL = 1 << 12  # values in a kernel whose idle lanes cost less than two Python calls


class Path(enum.Enum):
    REFERENCE = "the reference"
    REAL = "real-valued operators"
    ONE_PASS = "one C++ pass for each scale"
    STAGES = "a kernel each for the STFT, the matmul and the blend"


class Choice(NamedTuple):
    path: Path
    reason: str


def plan(x: Tensor, kind: str, weights: list[Tensor], p: Any) -> Choice:
    """For one scale, with the arguments of `encode_scale`."""
    backend = "reference" if callable(p) else select(x)
    if backend == "reference":
        if is_exporting() and p == 0:
            return Choice(Path.REAL, "an exported graph cannot hold complex numbers")
        return Choice(Path.REFERENCE, "no kernel supports this call")
    if backend != "cpu":
        return Choice(Path.STAGES, "a GPU's program cannot hold a whole spectrogram")
    batch, _, channels = x.shape
    bins, frames = weights[kind == "individual"].shape[-4:-2]
    kernels = 1 if kind == "shared" else weights[0].shape[0]  # for each bin, once they are formed
    is_small = kind != "individual" and bins * frames**2 <= _MOST_SMALL and not is_traced()
    sharing = batch if kind == "individual" else batch * channels
    if sharing < (1 if is_small else _FEWEST_SHARING):
        return Choice(Path.STAGES, "too few series share a kernel to fill the vector lanes")
    if kind == "gated" and kernels > _MOST_GATED:
        return Choice(Path.STAGES, "with so many kernels, mixing them first takes less arithmetic")
    if frames > _MOST_FRAMES:
        return Choice(Path.STAGES, "the spectrograms of a block of series would outgrow L2")
    # With a large batch, each channel's formed kernel is at most twice its spectrograms.
    outweighed = kind == "individual" and frames <= 2 * batch
    if kernels * bins * frames**2 > _MOST_FORMED and not outweighed:
        return Choice(Path.STAGES, "the formed kernels would outweigh the spectrograms")
    return Choice(Path.ONE_PASS, "a block of series stays in cache")
