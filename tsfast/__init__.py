"""Fused kernels for long-term time-series forecasting in PyTorch."""

import importlib
from typing import Any

__all__ = [
    "BackendError",
    "accelerate",
    "accelerating",
    "acceleration_report",
    "freeze",
    "load_plan",
    "save_plan",
    "undo_acceleration",
    "use_backend",
]

_HOMES = {
    "BackendError": "backends",
    "use_backend": "backends",
    "accelerating": "integrations.scripts.context",
    **dict.fromkeys(("freeze", "save_plan", "load_plan"), "serving"),
}
_SUBPACKAGES = (
    *("backends", "data", "host", "integrations", "models", "ops", "reference"),
    *("rewrite", "serving", "study", "training"),
)


def __getattr__(name: str) -> Any:
    # On first use, so that `import tsfast.ops` needs torch alone, and `tsfast run` not even that.
    if name in _SUBPACKAGES:
        return importlib.import_module(f"tsfast.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"tsfast.{_HOMES.get(name, 'rewrite')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
