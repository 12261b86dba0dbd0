"""Refuses a model that cannot fit, before anything is allocated."""

import torch

from tsfast.host.system import host_memory

_BYTES_TO_TRAIN = 16  # per parameter: float32 weight, gradient and Adam's two moments


class TooLargeError(MemoryError, ValueError):
    """The sizes that were asked for need more memory than the machine has."""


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
