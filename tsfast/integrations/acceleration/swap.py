"""What a replacement declares, and how a module takes one on.

A swapped module keeps its identity, parameters, children and hooks. Only its class changes, to a
subclass whose forward tries the kernels and leaves every other call to the original code.
"""

import functools
import inspect
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from tsfast.backends import select

Calls = list[tuple[Any, ...]]


class Swap:
    """A replacement. It is never instantiated: `layer` is always the user's own module."""

    kind: ClassVar[str]
    replaces_children: ClassVar[bool] = True
    gradient_tolerance: ClassVar[float] = 1e-4

    @classmethod
    def matches(cls, layer: Any) -> bool:
        """Whether the module has the parts that `run` reads. Names of classes play no part."""
        raise NotImplementedError

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        """Sequences of calls, as positional arguments, that would tell a variant from the usual."""
        raise NotImplementedError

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


def _blank(original: Any, swap: Any) -> nn.Module:
    return object.__new__(swapped_class(original, swap))


@functools.cache
def swapped_class(original: Any, swap: Any) -> Any:
    names, run = parameter_names(original), swap.run

    @functools.wraps(original.forward)
    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        ordered = positional(names, args, kwargs) if kwargs else args
        result = NotImplemented if ordered is None else run(self, *ordered)
        return original.forward(self, *args, **kwargs) if result is NotImplemented else result

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return _blank, (original, swap), self.__getstate__()

    members = {"forward": forward, "__reduce_ex__": reduce, "tsfast_original": original}
    return type(f"Fused{original.__name__}", (original,), members)
