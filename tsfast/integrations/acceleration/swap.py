"""What a replacement declares, and how a module takes one on.

A swapped module keeps its identity, parameters, children and hooks. Only its class changes, to a
subclass of the same name whose forward tries the kernels. It leaves to the original code every
other call, and every call at which the module is no longer as the probe found it.
"""

import copy
import functools
import inspect
import itertools
import numbers
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tsfast.backends import select
from tsfast.ops.core.stock import is_stock

Calls = list[tuple[Any, ...]]


class Swap:
    """A replacement. It is never instantiated: `layer` is always the user's own module."""

    kind: ClassVar[str]
    replaces_children: ClassVar[bool] = True
    gradient_tolerance: ClassVar[float] = 1e-4
    note: ClassVar[str] = ""
    has_rule: ClassVar[bool] = False  # then a captured graph sees the original code

    @classmethod
    def matches(cls, layer: Any) -> bool:
        """Whether the module has the parts that `run` reads. Names of classes play no part."""
        raise NotImplementedError

    @classmethod
    def obstacle(cls, layer: Any) -> str | None:
        """Why a module that matches must be left alone, whatever a probe would find."""
        return None

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        """Sequences of calls, as positional arguments, that would tell a variant from the usual."""
        raise NotImplementedError

    @classmethod
    def replayed(cls, seen: Calls) -> Calls:
        """The calls to probe, of those that the example inputs caused."""
        return seen

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        """The result by tsfast's ops, or NotImplemented for a call that they do not cover."""
        raise NotImplementedError


def has(layer: Any, *names: str) -> bool:
    return all(hasattr(layer, name) for name in names)


def is_served(x: Any, rank: int, *weights: Tensor | None) -> bool:
    """Whether x is float32 of that rank, with weights to match, and a kernel would take it."""
    return (
        isinstance(x, Tensor)
        and x.dtype is torch.float32
        and x.dim() == rank
        and x.numel() > 0
        and all(w is None or type(w) in (Tensor, nn.Parameter) for w in weights)
        and all(w is None or w.dtype in (torch.float32, torch.complex64) for w in weights)
        and select(x) != "reference"
    )


def rate_of(dropout: nn.Dropout) -> float:
    return dropout.p if dropout.training else 0.0


def varied_series(length: int, channels: int, batch: int = 2) -> Iterator[Tensor]:
    """Ordinary values; tiny ones, which show where an epsilon sits; and large ones, time last."""
    yield 2 * torch.randn(batch, length, channels) + 1
    yield 3e-3 * torch.randn(batch, length, channels)
    yield 1e4 * torch.randn(batch, channels, length).mT


def positional(names: tuple[str, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The arguments in order, or None if they are not the leading parameters."""
    rest = names[len(args) : len(args) + len(kwargs)]
    if len(rest) != len(kwargs) or not all(name in kwargs for name in rest):
        return None
    return *args, *(kwargs[name] for name in rest)


def parameter_names(original: type[nn.Module]) -> tuple[str, ...]:
    return tuple(inspect.signature(original.forward).parameters)[1:]


PROBED, CAPTURED = "_tsfast_probed", "_tsfast_captured"
_MODULE_ATTRIBUTES = {
    *vars(nn.Module()),
    PROBED,
    CAPTURED,
    "p",
}  # a dropout's rate is read at each call


def _settings(module: nn.Module) -> dict[str, Any]:
    return {
        name: value
        for name, value in module.__dict__.items()
        if name not in _MODULE_ATTRIBUTES and _is_setting(value)
    }


def _is_setting(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(map(_is_setting, value))
    return isinstance(value, str | numbers.Number | FunctionType | BuiltinFunctionType)


def describe(module: nn.Module, deep: bool = True) -> tuple[Any, ...]:
    """What a probe's verdict rests on: the class, settings and parts of a module."""
    parts = {
        name: describe(part) for name, part in module._modules.items() if part is not None and deep
    }
    return type(module), copy.deepcopy(_settings(module)), parts if deep else None


def is_as_described(module: Any, description: tuple[Any, ...]) -> bool:
    settings, parts = description[-2:]
    # Dynamo cannot list a module's attributes, so it looks only at those that were there.
    if torch.compiler.is_dynamo_compiling():
        if any(getattr(module, name) != value for name, value in settings.items()):
            return False
    elif _settings(module) != settings:
        return False
    own = module._modules
    return parts is None or (
        len([part for part in own.values() if part is not None]) == len(parts)
        and all(
            is_stock(own.get(name), part[0])
            and own[name].training == module.training
            and is_as_described(own[name], part)
            for name, part in parts.items()
        )
    )


def _blank(original: Any, swap: Any) -> nn.Module:
    return object.__new__(swapped_class(original, swap))


_copies = itertools.count()


def own_copy(function: Any) -> Any:
    """Dynamo keeps its graphs, and the sizes that it has seen, with code that closures share."""
    code = function.__code__
    function.__code__ = code.replace(co_name=f"{code.co_name}_{next(_copies)}")
    return function


def subclass(original: Any, forward: Any, blank: Any, blank_arguments: tuple[Any, ...]) -> Any:
    """`original` under its own name with another forward. It pickles as a call to `blank`."""

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return blank, blank_arguments, self.__getstate__()

    members = {name: getattr(original, name) for name in ("__module__", "__qualname__", "__doc__")}
    members |= {"__reduce_ex__": reduce, "tsfast_original": original}
    members["forward"] = functools.wraps(original.forward)(own_copy(forward))
    return type(original)(original.__name__, (original,), members)


@functools.cache
def swapped_class(original: Any, swap: Any) -> Any:
    names, run, has_rule = parameter_names(original), swap.run, swap.has_rule

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if has_rule and torch.compiler.is_dynamo_compiling() and hasattr(self, CAPTURED):
            return original.forward(self, *args, **kwargs)
        ordered = positional(names, args, kwargs) if kwargs else args
        probed = getattr(self, PROBED, None)
        usable = ordered is not None and probed is not None and is_as_described(self, probed)
        result = run(self, *ordered) if usable else NotImplemented
        return original.forward(self, *args, **kwargs) if result is NotImplemented else result

    return subclass(original, forward, _blank, (original, swap))
