"""Example inputs for every op. The op suite, `tsfast check` and the benchmarks all draw on them.

An op joins by `@samples`, in the file of its family.
"""

import importlib
import pkgutil

from tsfast.samples.declaration import DECLARED, OpSamples


def all_samples(for_rules: bool = False) -> dict[str, OpSamples]:
    """Of the public ops, and with `for_rules` also of those that only `accelerate` calls."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {name: x for name, x in sorted(DECLARED.items()) if for_rules or not x.functions}


def triton_samples() -> dict[str, OpSamples]:
    """Of the ops that have Triton kernels."""
    return {name: x for name, x in all_samples().items() if x.has_triton_kernel}


__all__ = ["OpSamples", "all_samples", "triton_samples"]
