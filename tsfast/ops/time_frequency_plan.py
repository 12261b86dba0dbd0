"""Chooses how TFDNet's encoder runs, and says why."""

import enum
from typing import NamedTuple

KERNELS = ("shared", "individual", "gated")

_MOST_FRAMES, _MOST_GATED = 200, 8
_MOST_FORMED = 1 << 21  # values in the formed kernels
_FEWEST_SHARING = 32  # series for each kernel
_MOST_VALUES_IN_ONE_CALL = 1 << 17


class Path(enum.Enum):
    REFERENCE = "the reference"
    REAL = "real-valued operators"
    ONE_CALL = "all scales in one C++ call"
    ONE_PASS = "one C++ pass for each scale"
    STAGES = "a kernel each for the STFT, the matmul and the blend"


class Choice(NamedTuple):
    path: Path
    reason: str
    lanes: int = 0  # how many series the single pass takes at once


class Problem(NamedTuple):
    """One scale. `kernels` counts its matrices for each bin, once they are formed."""

    kind: str
    batch: int
    length: int
    channels: int
    bins: int
    frames: int
    kernels: int


def plan(
    problem: Problem, backend: str, *, drops: bool, exporting: bool, all_at_once: bool = False
) -> Choice:
    """`all_at_once` says that no gradient is wanted, and that all scales could share a call."""
    kind, batch, length, channels, bins, frames, kernels = problem
    if backend == "reference":
        if exporting and not drops:
            return Choice(Path.REAL, "an exported graph cannot hold complex numbers")
        return Choice(Path.REFERENCE, "no kernel supports this call")
    if backend != "cpu":
        return Choice(Path.STAGES, "a GPU's program cannot hold a whole spectrogram")
    series = batch * channels
    if all_at_once and not drops and 0 < series * length <= _MOST_VALUES_IN_ONE_CALL:
        return Choice(Path.ONE_CALL, "at this size a call from Python costs more than a stage")
    if (batch if kind == "individual" else series) < _FEWEST_SHARING:
        return Choice(Path.STAGES, "too few series share a kernel to fill the vector lanes")
    if kind == "gated" and kernels > _MOST_GATED:
        return Choice(Path.STAGES, "with so many kernels, mixing them first takes less arithmetic")
    if frames > _MOST_FRAMES:
        return Choice(Path.STAGES, "the spectrograms of a block of series would outgrow L2")
    # With a large batch, each channel's formed kernel is at most twice its spectrograms.
    outweighed = kind == "individual" and frames <= 2 * batch
    if kernels * bins * frames**2 > _MOST_FORMED and not outweighed:
        return Choice(Path.STAGES, "the formed kernels would outweigh the spectrograms")
    return Choice(Path.ONE_PASS, "a block of series stays in cache", 64 if series >= 256 else 32)
