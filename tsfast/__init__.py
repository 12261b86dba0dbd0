"""Fused kernels for long-term time-series forecasting in PyTorch."""

import importlib
from typing import Any

_HOMES = {
    "BackendError": "backends",
    "accelerate": "rewrite",
    "accelerating": "integrations.scripts.context",
    "acceleration_report": "rewrite",
    "freeze": "serving",
    "load_plan": "serving",
    "save_plan": "serving",
    "undo_acceleration": "rewrite",
    "use_backend": "backends",
}
__all__ = list(_HOMES)

_SUBPACKAGES = (
    *("backends", "data", "host", "integrations", "models", "ops", "reference"),
    *("rewrite", "serving", "study", "training"),
)


def __getattr__(name: str) -> Any:
    # On first use, so that `import tsfast.ops` needs torch alone, and `tsfast run` not even that.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"tsfast.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"tsfast.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
