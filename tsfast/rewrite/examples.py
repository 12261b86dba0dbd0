"""Example inputs, as the arguments of a call."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from tsfast.rewrite.capture import structure


def as_arguments(model: nn.Module, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A dict holds keywords, or is the model's one argument, as in neuralforecast."""
    if isinstance(inputs, Mapping):
        names = list(inspect.signature(model.forward).parameters.values())
        if len(names) != 1 or names[0].name in inputs or names[0].kind is names[0].VAR_KEYWORD:
            return (), dict(inputs)
    return tuple(inputs) if isinstance(inputs, tuple | list) else (inputs,), {}


def copied_arguments(args: Any, kwargs: Any) -> Any:
    """For a pass that the caller did not ask for, which may change its arguments in place."""
    tensors: list[Tensor] = []
    layout = structure.flatten((args, kwargs), tensors)
    copies = {id(x): x.detach().requires_grad_(x.requires_grad).clone() for x in tensors}
    return structure.unflatten(layout, (copies[id(x)] for x in tensors))
