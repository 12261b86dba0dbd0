"""Fused kernels for long-term time-series forecasting in PyTorch."""

import importlib
import sys
from typing import Any

from tsfast.backends import BackendError, use_backend

__all__ = [
    "BackendError",
    "accelerate",
    "acceleration_report",
    "freeze",
    "undo_acceleration",
    "use_backend",
]

_SUBPACKAGES = ("data", "integrations", "models", "ops", "reference", "study", "training")

# These modules are also importable from the package's root.
for _name in ("capacity", "figures", "files", "isolation", "tables"):
    _module = importlib.import_module(f"tsfast.host.{_name}")
    globals()[_name] = sys.modules[f"tsfast.{_name}"] = _module


def __getattr__(name: str) -> Any:
    # On first use, so that `import tsfast.ops` needs torch alone.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"tsfast.{name}")
    if name == "freeze":
        return importlib.import_module("tsfast.integrations.freezing").freeze
    if name in __all__:
        return getattr(importlib.import_module("tsfast.integrations.acceleration"), name)
    raise AttributeError(f"module 'tsfast' has no attribute {name!r}")
