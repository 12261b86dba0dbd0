"""Example inputs for every public op, for the op suite, `tsfast check` and the benchmarks.

An op joins by `@samples`, in the file of its family.
"""

import importlib
import pkgutil

from tsfast.samples.declaration import DECLARED, OpSamples


def all_samples() -> dict[str, OpSamples]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return dict(sorted(DECLARED.items()))
