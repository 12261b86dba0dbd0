"""Hands half-precision tensors to a kernel."""

from collections.abc import Callable, Sequence
from typing import Any

from tsfast.backends import native
from tsfast.reference.precision import HALVES, widen
from tsfast.runtime.trees import leaves


def _has_halves(values: Sequence[Any]) -> bool:
    for x in values:
        if _has_halves(x) if type(x) is list else getattr(x, "dtype", None) in HALVES:
            return True
    return False


def launch_on_cpu(
    run: Callable[..., None], name: str, inputs: Sequence[Any], outputs: Sequence[Any]
) -> None:
    """Runs a kernel. A C++ parameter declared as `float`, such as a small weight, gets a copy."""
    given = *inputs, *outputs
    if not _has_halves(given):
        return run(*given)
    takes_half = native.half_parameters(native.cpu_kernels()[name])
    taken = [x if as_it_is else widen(x) for x, as_it_is in zip(given, takes_half, strict=True)]
    run(*taken)
    for output, computed in zip(leaves(outputs), leaves(taken[len(inputs) :]), strict=True):
        if computed is not output:
            output.copy_(computed)
