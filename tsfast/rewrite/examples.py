"""Example inputs, as the arguments of a call."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn


def as_arguments(model: nn.Module, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A dict holds keywords, or is the model's one argument, as in neuralforecast."""
    if isinstance(inputs, Mapping):
        names = list(inspect.signature(model.forward).parameters.values())
        if len(names) != 1 or names[0].name in inputs or names[0].kind is names[0].VAR_KEYWORD:
            return (), dict(inputs)
    return tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,), {}
