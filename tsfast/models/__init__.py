"""The papers' models. Each is `model(x, time=None) -> [B, pred_len, C]`."""

from tsfast.migrations import pickles
from tsfast.models.composed import Composed
from tsfast.models.fourier_transformer import FourierTransformer
from tsfast.models.names import MODELS, build_model
from tsfast.models.stages import register_stage
from tsfast.models.tfdnet import TFDNet
from tsfast.models.tfps import TFPS
from tsfast.models.timeemb import TimeEmb

__all__ = [
    "MODELS",
    "TFPS",
    "Composed",
    "FourierTransformer",
    "TFDNet",
    "TimeEmb",
    "build_model",
    "register_stage",
]

pickles.register(__name__)
