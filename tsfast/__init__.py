"""Fused kernels for long-term time-series forecasting in PyTorch."""

import importlib
from typing import Any

from tsfast import moved
from tsfast.backends import BackendError, use_backend

__all__ = [
    "BackendError",
    "accelerate",
    "acceleration_report",
    "freeze",
    "undo_acceleration",
    "use_backend",
]

_SUBPACKAGES = (
    *("data", "integrations", "models", "ops", "reference"),
    *("rewrite", "serving", "study", "training"),
)


def __getattr__(name: str) -> Any:
    # On first use, so that `import tsfast.ops` needs torch alone.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"tsfast.{name}")
    if name == "freeze":
        return importlib.import_module("tsfast.serving").freeze
    if name in __all__:
        return getattr(importlib.import_module("tsfast.rewrite"), name)
    return moved.attribute(__name__, name)
