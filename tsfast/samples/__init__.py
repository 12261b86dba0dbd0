"""Example inputs for every op. The op suite, `tsfast check` and the benchmarks all draw on them.

An op joins by `@samples` and a layer by `@layer`, in the file of its family.
"""

import importlib
import pkgutil
from collections.abc import Callable

from tsfast.samples.declaration import DECLARED, LAYERS, LayerSample, OpSamples


def all_samples(for_rules: bool = False) -> dict[str, OpSamples]:
    """Of the public ops, and with `for_rules` also of those that only `accelerate` calls."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {name: x for name, x in sorted(DECLARED.items()) if for_rules or not x.functions}


def triton_samples() -> dict[str, OpSamples]:
    """Of the ops that have Triton kernels."""
    return {name: x for name, x in all_samples().items() if x.has_triton_kernel}


def all_layers() -> dict[str, Callable[[], LayerSample]]:
    all_samples()
    return dict(sorted(LAYERS.items()))


__all__ = ["OpSamples", "all_layers", "all_samples", "triton_samples"]
