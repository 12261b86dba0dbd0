"""Refuses a model that cannot fit, before anything is allocated."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import nn

from tsfast.host.system import host_memory

_BYTES_TO_TRAIN = 16  # per parameter: float32 weight, gradient and Adam's two moments
_MOST_TENSORS = 40_000
_is_counting = ContextVar("is_counting", default=False)  # torch's hooks see every thread


class TooLargeError(MemoryError, ValueError):
    """The sizes that were asked for need more memory than the machine has."""


def check_trainable(what: str, parameters: int) -> None:
    if not _is_counting.get() and torch.get_default_device().type == "meta":
        return
    needed, limit = _BYTES_TO_TRAIN * parameters, host_memory()
    for gpu in range(torch.cuda.device_count() if needed > limit else 0):
        limit = max(limit, torch.cuda.get_device_properties(gpu).total_memory)
    if needed > limit:
        raise TooLargeError(
            f"{what} has at least {parameters:,} parameters and needs {needed / 1e9:,.1f} GB of "
            f"memory to train, but this machine has {limit / 1e9:,.1f} GB; use fewer layers, "
            "experts or channels, or a smaller width"
        )


@contextlib.contextmanager
def counting_weights(what: str) -> Iterator[None]:
    """Modules built inside get no memory, and the first weight beyond the machine's is an error."""
    tensors, total = 0, 0

    def count(_module: nn.Module, _name: str, tensor: torch.Tensor | None) -> None:
        nonlocal tensors, total
        if _is_counting.get() and tensor is not None:
            tensors, total = tensors + 1, total + tensor.numel()
            if tensors > _MOST_TENSORS:
                raise TooLargeError(f"{what} has over {_MOST_TENSORS:,} tensors; use fewer layers")
            check_trainable(what, total)

    _is_counting.set(True)
    try:
        with (
            torch.device("meta"),
            nn.modules.module.register_module_parameter_registration_hook(count),
            nn.modules.module.register_module_buffer_registration_hook(count),
        ):
            yield
    finally:
        _is_counting.set(False)
