"""Copies of a model and of its arguments, which share nothing with the originals."""

import contextlib
import copy
import random
import sys
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.rewrite.capture import structure
from tsfast.runtime.trees import leaves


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


def copied_arguments(args: Any, kwargs: Any) -> Any:
    """For a pass that the caller did not ask for, which may change its arguments in place."""
    tensors: list[Tensor] = []
    layout = structure.flatten((args, kwargs), tensors)
    copies = {id(x): x.detach().requires_grad_(x.requires_grad).clone() for x in tensors}
    return structure.unflatten(layout, (copies[id(x)] for x in tensors))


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
