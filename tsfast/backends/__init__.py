"""Which implementation serves a call, and the launchers for compiled code.

The names are imported on first use, so that a saved plan can import the bindings without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsfast.backends.errors import BackendError
    from tsfast.backends.selection import BACKENDS, launcher, refusal, select, use_backend

__all__ = ["BACKENDS", "BackendError", "launcher", "refusal", "select", "use_backend"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.selection"), name)
