"""Keeps checks and trial runs from reaching the user's model, generators and modes."""

import contextlib
import copy
import os
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.host import private
from tsfast.runtime.trees import leaves


def is_strict() -> bool:
    """Whether a fault of tsfast's own is raised. Otherwise the model's own code runs."""
    return os.environ.get("TSFAST_STRICT", "0") != "0"


@contextlib.contextmanager
def keeping_randomness() -> Iterator[None]:
    """Restores every generator that a forward pass might draw from."""
    numpy = sys.modules.get("numpy")
    states = random.getstate(), numpy and numpy.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(gpus):
            yield
    finally:
        random.setstate(states[0])
        if numpy:
            numpy.random.set_state(states[1])


@contextlib.contextmanager
def apart_from_the_program() -> Iterator[None]:
    """Gradients are on and autocast is off, and no capture or checkpoint sees what runs."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(private.without_call_tracer())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def copy_of(module: nn.Module) -> Any:
    """A deep copy, also of a module that holds non-leaf tensors, or closures over itself."""
    held = [x for part in module.modules() for x in vars(part).values()]
    memo: dict[int, Any] = {
        id(x): x.detach().clone() for x in leaves(held, Tensor) if not x.is_leaf
    }
    functions = {id(x): x for x in leaves(held, types.FunctionType)}
    parts = {id(x) for x in (*module.modules(), *module.parameters(), *module.buffers())}
    rebound = {key: _unbound(x) for key, x in functions.items() if _refers_to(x, parts)}
    memo |= rebound
    twin = copy.deepcopy(module, memo)
    for key, function in rebound.items():
        for cell, old in zip(function.__closure__ or (), _cells(functions[key]), strict=True):
            cell.cell_contents = _counterpart(old, memo)
        function.__defaults__ = tuple(_counterpart(x, memo) for x in function.__defaults__ or ())
        for name in function.__globals__.keys() & set(function.__code__.co_names):
            function.__globals__[name] = _counterpart(function.__globals__[name], memo)
    return twin


def _cells(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in function.__closure__ or ()]


def _owner(x: Any) -> Any:
    return x.__self__ if isinstance(x, types.MethodType) else x


def _counterpart(x: Any, memo: dict[int, Any]) -> Any:
    return copy.deepcopy(x, memo) if id(_owner(x)) in memo else x


def _refers_to(function: Any, parts: set[int]) -> bool:
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    reached = (*named, *_cells(function), *(function.__defaults__ or ()))
    return any(id(_owner(x)) in parts for x in reached)


def _unbound(function: Any) -> Any:
    """The function with globals of its own and empty cells."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, cells
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin
