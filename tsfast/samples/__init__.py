"""Example inputs for every op. The op suite, `tsfast check` and the benchmarks all draw on them.

An op joins by `@samples` and a layer by `@layer`, in the file of its family.
"""

import importlib
import pkgutil
from collections.abc import Callable

from tsfast.samples.declaration import DECLARED, LAYERS, LayerSample, OpSamples


def all_samples() -> dict[str, OpSamples]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(DECLARED.items()))


def all_layers() -> dict[str, Callable[[], LayerSample]]:
    all_samples()
    return dict(sorted(LAYERS.items()))


__all__ = ["OpSamples", "all_layers", "all_samples"]
