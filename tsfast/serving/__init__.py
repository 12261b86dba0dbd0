"""`freeze`, `save_plan` and `load_plan`. Each is imported on first use: the last needs no torch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsfast.serving.frozen import Frozen, freeze
    from tsfast.serving.loading import load_plan
    from tsfast.serving.saving import save_plan

_HOMES = {"Frozen": "frozen", "freeze": "frozen", "save_plan": "saving", "load_plan": "loading"}
__all__ = ["Frozen", "freeze", "load_plan", "save_plan"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
