"""What the replacement of a whole module declares."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from tsfast import ops
from tsfast.backends import select

Calls = list[tuple[Any, ...]]


class Unfit(Exception):
    """A module turns out not to be what a swap stands for. The message says why."""


class _SameMasks(TorchFunctionMode):
    """Gives torch's dropout our random bits, so that its rate and its place are compared too."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.dropout and not kwargs["inplace"]:
            return args[0] * ops.dropout(torch.ones_like(args[0]), kwargs["p"], kwargs["training"])
        return func(*args, **kwargs)


class Swap:
    """A replacement. It is never instantiated: `layer` is always the user's own module."""

    kind: ClassVar[str]
    replaces_children: ClassVar[bool] = True
    gradient_tolerance: ClassVar[float] = 1e-4
    note: ClassVar[str] = ""

    @classmethod
    def matches(cls, layer: Any) -> bool:
        """Whether the module has the parts that `run` reads. Names of classes play no part."""
        raise NotImplementedError

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        """Sequences of calls, as positional arguments, that would tell a variant from the usual."""
        raise NotImplementedError

    @classmethod
    def replayed(cls, args: tuple[Any, ...]) -> list[Calls]:
        """The probes for the first real call. A few samples show its sizes and values."""
        return [[tuple(x[:2] if isinstance(x, Tensor) and x.dim() else x for x in args)]]

    @classmethod
    def modes(cls, layer: Any) -> list[Callable[[], TorchFunctionMode]]:
        """Each probe runs once under each of these."""
        return [_SameMasks]

    @classmethod
    def variants(cls) -> tuple[type["Swap"], ...]:
        """The swaps among which the first real call decides."""
        return (cls,)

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


def restore_class(layer: nn.Module) -> None:
    if original := vars(type(layer)).get("tsfast_original"):
        layer.__class__ = original
