"""Fused kernels for long-term time-series forecasting in PyTorch."""

import importlib
from typing import Any

from tsfast.backends import BackendError, use_backend

__all__ = ["BackendError", "use_backend"]

_SUBPACKAGES = ("data", "models", "ops", "reference", "study", "training")


def __getattr__(name: str) -> Any:
    # On first use, so that `import tsfast.ops` needs torch alone.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"tsfast.{name}")
    raise AttributeError(f"module 'tsfast' has no attribute {name!r}")
