"""Hands half-precision tensors to a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.reference.precision import HALVES, widen


def _has_halves(values: Sequence[Any]) -> bool:
    for x in values:
        if _has_halves(x) if type(x) is list else getattr(x, "dtype", None) in HALVES:
            return True
    return False


def launch(
    run: Callable[..., None], backend: str, name: str, inputs: Sequence[Any], outputs: Sequence[Any]
) -> None:
    """Runs a kernel. A C++ parameter declared as `float`, such as a small weight, gets a copy."""
    given = *inputs, *outputs
    if backend != "cpu" or not _has_halves(given):
        return run(*given)
    copies: list[tuple[Tensor, Tensor]] = []

    def stand_in(output: Any) -> Any:
        if type(output) is list:
            return [*map(stand_in, output)]
        if output is None or output.dtype not in HALVES:
            return output
        copies.append((output, torch.empty_like(output, dtype=torch.float32)))
        return copies[-1][1]

    takes_half = native.half_parameters(native.cpu_kernels()[name])
    adapters = [widen] * len(inputs) + [stand_in] * len(outputs)
    arguments = zip(given, takes_half, adapters, strict=True)
    run(*(x if as_it_is else adapt(x) for x, as_it_is, adapt in arguments))
    for output, computed in copies:
        output.copy_(computed)
