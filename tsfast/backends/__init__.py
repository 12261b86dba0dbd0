"""Which implementation serves a call, and the launchers for compiled code."""

from tsfast.backends.errors import BackendError
from tsfast.backends.selection import BACKENDS, launcher, refusal, select, use_backend

__all__ = ["BACKENDS", "BackendError", "launcher", "refusal", "select", "use_backend"]
