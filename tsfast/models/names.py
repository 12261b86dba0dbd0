"""Models by the names that the command line, checkpoints and benchmarks use."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

from tsfast.host.capacity import TooLargeError, counting_weights
from tsfast.models.comparison import COMPARISON
from tsfast.models.composed import PRESETS, Composed
from tsfast.models.fourier_transformer import FourierTransformer
from tsfast.models.tfdnet import TFDNet
from tsfast.models.tfps import TFPS
from tsfast.models.timeemb import TimeEmb
from tsfast.ops.core import checks

MODELS: dict[str, Callable[..., nn.Module]] = {
    "timeemb": TimeEmb,
    "tfdnet-ik": partial(TFDNet, mode="ik"),
    "tfdnet-mk": partial(TFDNet, mode="mk"),
    "tfps": TFPS,
    "fourier-transformer": FourierTransformer,
    **{name: partial(Composed, **stages) for name, stages in PRESETS.items()},
    "composed": Composed,
    **COMPARISON,
}


def options_of(name: str) -> list[str]:
    return list(inspect.signature(MODELS[name]).parameters)[3:]


def build_model(name: str, seq_len: int, pred_len: int, channels: int, **options: Any) -> nn.Module:
    """The named model. TimeEmb's `backbone` may be a name too, or `{"name": ..., **options}`."""
    if isinstance(backbone := options.get("backbone"), str | dict):
        own = {"name": backbone} if isinstance(backbone, str) else {"name": None, **backbone}
        options["backbone"] = build_model(own.pop("name"), seq_len, pred_len, channels, **own)  # type: ignore[arg-type]
    checks.choice("model", name, list(MODELS))
    known = options_of(name)
    for option in options:
        if option not in known:
            raise ValueError(f"{name} has no option {option!r}; it has {', '.join(known)}")
    try:
        return MODELS[name](seq_len, pred_len, channels, **options)
    except TypeError as error:  # an option of the wrong type, from a command line or a file
        raise ValueError(f"{name} cannot be built with {options}: {error}") from error
    except (RuntimeError, OverflowError, MemoryError) as error:
        is_allocation = re.search("(?i)alloc|overflow|too large|^$", str(error))
        if isinstance(error, TooLargeError) or not is_allocation:
            raise
        message = f"{name} with {options} is too large for this machine's memory"
        raise TooLargeError(message) from None


def check_size_of(name: str, *sizes: int, **options: Any) -> None:
    """Raises unless the machine could train that model. It is built without memory, to see."""
    with torch.random.fork_rng(devices=[]), counting_weights(f"{name} with {options}"):
        build_model(name, *sizes, **options)
