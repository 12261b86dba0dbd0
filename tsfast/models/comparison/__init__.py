"""The models that the papers compare themselves with, on our ops."""

from tsfast.models.comparison.fedformer import FEDformer
from tsfast.models.comparison.film import FiLM
from tsfast.models.comparison.timesnet import TimesNet

COMPARISON = {"timesnet": TimesNet, "film": FiLM, "fedformer": FEDformer}

__all__ = ["COMPARISON", "FEDformer", "FiLM", "TimesNet"]
