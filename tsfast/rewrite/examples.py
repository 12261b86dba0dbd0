"""Captures the graphs for example inputs before the first call, and leaves the model as it was."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from tsfast.host.private import CALL_SLOT, own_call
from tsfast.rewrite.call import Call
from tsfast.rewrite.capture import structure
from tsfast.rewrite.dispatch import Dispatcher
from tsfast.rewrite.isolation import copy_of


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


def _capture(module: nn.Module, args: Any, kwargs: Any) -> bool:
    dispatcher = vars(module).get(CALL_SLOT)
    if not isinstance(dispatcher, Dispatcher):
        return False
    try:
        call = Call(module, args, kwargs)
    except RuntimeError:  # from a tensor without strides
        return False
    return dispatcher.prepare(call)


def capture_example(model: nn.Module, args: Any, kwargs: Any) -> None:
    """Where the model must run as Python, a pass through a copy shows its submodules' arguments."""
    if _capture(model, args, kwargs):
        return
    try:
        twin = copy_of(model)
    except Exception:  # it cannot be copied, so its submodules are captured as it runs
        return
    captured: list[bool] = []  # for each module that is being called

    def scout(part: nn.Module, own: nn.Module) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            captured.append(any(captured) or _capture(own, args, kwargs))
            try:
                return own_call(part)(*args, **kwargs)
            finally:
                captured.pop()

        return call

    for part, own in zip(twin.modules(), model.modules(), strict=True):
        vars(part)[CALL_SLOT] = scout(part, own)
    own_args, own_kwargs = copied_arguments(args, kwargs)
    own_call(twin)(*own_args, **own_kwargs)
    dispatcher = vars(model).get(CALL_SLOT)
    if isinstance(dispatcher, Dispatcher) and dispatcher.acceleration.passing_refusals:
        _capture(model, args, kwargs)  # that pass has filled the caches that models share
