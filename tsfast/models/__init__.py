"""The papers' models. Each is `model(x, time=None) -> [B, pred_len, C]`."""

from tsfast.models.names import MODELS, build_model
from tsfast.models.timeemb import TimeEmb

__all__ = ["MODELS", "TimeEmb", "build_model"]
