"""Example inputs for every op. The op suite, `tsfast check` and the benchmarks all draw on them.

An op joins by declaring an `OpSamples` in this package, in the file of its family.
"""

import importlib
import pkgutil

from tsfast.samples.declaration import DECLARED, OpSamples


def all_samples() -> dict[str, OpSamples]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(DECLARED.items()))


__all__ = ["OpSamples", "all_samples"]
