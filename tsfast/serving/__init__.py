"""`tsfast.freeze`: a snapshot of a model that answers a request in one native call."""

from tsfast.serving.frozen import Frozen, freeze

__all__ = ["Frozen", "freeze"]
