"""The papers' models. Each is `model(x, time=None) -> [B, pred_len, C]`."""

from tsfast.models.names import MODELS, build_model
from tsfast.models.tfdnet import TFDNet
from tsfast.models.timeemb import TimeEmb

__all__ = ["MODELS", "TFDNet", "TimeEmb", "build_model"]
