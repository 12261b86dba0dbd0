"""Models by the names that the command line, checkpoints and benchmarks use."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from tsfast.models.tfdnet import TFDNet
from tsfast.models.timeemb import TimeEmb
from tsfast.ops import checks

MODELS: dict[str, Callable[..., nn.Module]] = {
    "timeemb": TimeEmb,
    "tfdnet-ik": partial(TFDNet, mode="ik"),
    "tfdnet-mk": partial(TFDNet, mode="mk"),
}


def build_model(name: str, seq_len: int, pred_len: int, channels: int, **options: Any) -> nn.Module:
    checks.choice("model", name, list(MODELS))
    known = list(inspect.signature(MODELS[name]).parameters)[3:]
    for option in options:
        if option not in known:
            raise ValueError(f"{name} has no option {option!r}; it has {', '.join(known)}")
    return MODELS[name](seq_len, pred_len, channels, **options)
