"""Refuses a model that cannot fit, before anything is allocated."""

import contextlib
import os
from pathlib import Path

import torch

_BYTES_TO_TRAIN = 16  # per parameter: float32 weight, gradient and Adam's two moments


class TooLargeError(MemoryError, ValueError):
    """The sizes that were asked for need more memory than the machine has."""


def host_memory() -> float:
    """The bytes that this process may use: the machine's, or its container's."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_trainable(what: str, parameters: int) -> None:
    needed, limit = _BYTES_TO_TRAIN * parameters, host_memory()
    if needed <= limit or torch.get_default_device().type == "meta":
        return
    for gpu in range(torch.cuda.device_count()):
        limit = max(limit, torch.cuda.get_device_properties(gpu).total_memory)
    if needed > limit:
        raise TooLargeError(
            f"{what} has {parameters:,} parameters and needs {needed / 1e9:,.1f} GB of memory to "
            f"train, but this machine has {limit / 1e9:,.1f} GB; use fewer experts or channels, or "
            "a smaller width"
        )
