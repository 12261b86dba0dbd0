"""Refuses a model that cannot fit, before anything is allocated."""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import nn

from tsfast.host.system import host_memory

_BYTES_TO_TRAIN = 16  # per parameter: float32 weight, gradient and Adam's two moments
_MOST_TENSORS = 40_000


class _Counting(threading.local):
    is_on = False


_counting = _Counting()


class TooLargeError(MemoryError, ValueError):
    """The sizes that were asked for need more memory than the machine has."""


def _refuse_if_too_large(what: str, parameters: int) -> None:
    needed, limit = _BYTES_TO_TRAIN * parameters, host_memory()
    for gpu in range(torch.cuda.device_count() if needed > limit else 0):
        limit = max(limit, torch.cuda.get_device_properties(gpu).total_memory)
    if needed > limit:
        raise TooLargeError(
            f"{what} has at least {parameters:,} parameters and needs {needed / 1e9:,.1f} GB of "
            f"memory to train, but this machine has {limit / 1e9:,.1f} GB; use fewer layers, "
            "experts or channels, or a smaller width"
        )


def check_trainable(what: str, parameters: int) -> None:
    if torch.get_default_device().type != "meta" or _counting.is_on:
        _refuse_if_too_large(what, parameters)


@contextlib.contextmanager
def counting_weights(what: str) -> Iterator[None]:
    """Modules built inside get no memory, and the first weight beyond the machine's is an error."""
    tensors, total, memory = 0, 0, host_memory()

    def count(_module: nn.Module, _name: str, tensor: torch.Tensor | None) -> None:
        nonlocal tensors, total
        if _counting.is_on and tensor is not None:
            tensors, total = tensors + 1, total + tensor.numel()
            if tensors > _MOST_TENSORS:
                raise TooLargeError(f"{what} has over {_MOST_TENSORS:,} tensors; use fewer layers")
            if _BYTES_TO_TRAIN * total > memory:
                _refuse_if_too_large(what, total)

    _counting.is_on = True
    try:
        with (
            torch.device("meta"),
            nn.modules.module.register_module_parameter_registration_hook(count),
            nn.modules.module.register_module_buffer_registration_hook(count),
        ):
            yield
    finally:
        _counting.is_on = False
