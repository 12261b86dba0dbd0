"""Proves that the model's Python makes the same calls for other sizes of its inputs' leading axes.

The code runs on symbols in place of those sizes, as under `torch.export`. A symbol may be
multiplied, and may give the size of a view or of a new tensor. A comparison narrows the sizes for
which the proof holds, and any other use ends it. To learn which sizes of a result are symbols, each
torch call is also made on a *twin* of its tensors that has other leading sizes.

Only code that a capture has just found to be free of effects is run so.
"""

import builtins
import itertools
import math
import operator
import re
import sys
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from tsfast.host import private
from tsfast.rewrite.capture import calls
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.rewrite.capture.tracing import mapped

_TAKING_SIZES = re.compile(
    r"view|reshape|unflatten|expand|broadcast_(to|shapes)|repeat|tile|(new_)?(zeros|ones|empty|full)"
)
# On a few samples, these may seem to leave them alone. Each function gives the axes of a call.
_BY_POSITION: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("split", "split_with_sizes", "tensor_split"), lambda _=0, dim=0, **__: [dim]),
    **dict.fromkeys(("tril", "triu"), lambda *_, **__: [-2, -1]),
    "cumsum": lambda dim=0, axis=None, **_: [dim if axis is None else axis],
    "roll": lambda shifts, dims=0: [dims] if isinstance(dims, int) else dims,
}
_len, _patching_len = len, threading.RLock()


def _refuse(use: str) -> NoReturn:
    raise Uncapturable(f"its code {use} the batch size")


class _Symbol(torch.SymInt):
    """A factor times the sizes of some leading axes. torch takes it wherever it takes a size."""

    __class__ = int  # type: ignore[assignment]  # for the code's `isinstance`
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, proof: "SizeProof", factor: int, axes: frozenset[int]) -> None:
        self.proof, self.factor, self.axes = proof, factor, axes

    def at(self, sizes: list[int]) -> int:
        return self.factor * math.prod(sizes[axis] for axis in self.axes)

    def combined(self, name: str, other: Any) -> Any:
        """Only results that are of the same form can be followed."""
        if isinstance(other, list | tuple | Tensor | float):
            _refuse("computes with")
        factor, axes = (
            (other.factor, other.axes) if type(other) is _Symbol else (other, frozenset())
        )
        if name == "mul" and factor > 0 and not axes & self.axes:
            return _Symbol(self.proof, self.factor * factor, self.axes | axes)
        if name in ("floordiv", "mod") and self.factor % factor == 0 and axes <= self.axes:
            rest, quotient = self.axes - axes, self.factor // factor
            return 0 if name == "mod" else _Symbol(self.proof, quotient, rest) if rest else quotient
        if name == "add" and (axes == self.axes or factor == 0):
            return _Symbol(self.proof, self.factor + factor, self.axes)
        _refuse("computes with")

    def compared(self, name: str, other: Any) -> bool:
        holds, proof = getattr(operator, name), self.proof
        if type(other) is _Symbol and other.axes == self.axes:
            return holds(self.factor, other.factor)
        if not isinstance(other, int | float | Tensor):
            return NotImplemented
        outcome = holds(self.at(proof.sizes), mapped(other, Tensor.item, proof.real))
        # tsfast's layers only choose between two ways to compute the same thing.
        if sys._getframe(2).f_globals["__name__"].startswith(("tsfast.ops", "tsfast.models")):
            return outcome
        if type(other) is _Symbol or isinstance(other, Tensor):
            _refuse("branches on")
        edge = math.floor(min(other / self.factor, sys.maxsize))
        for size in range(max(1, edge - 1), edge + 2):
            if holds(self.factor * size, other) != outcome:
                proof.exclude(self, size)
        return outcome

    def __bool__(self) -> bool:
        return True


def _add_methods() -> None:
    def method(function: Any, name: str) -> Any:
        return lambda self, other: function(self, name, other)

    for name in vars(torch.SymInt).keys() - vars(_Symbol).keys() | {"__format__"}:
        if callable(getattr(torch.SymInt, name)):
            setattr(_Symbol, name, lambda *_: _refuse("reads"))
    for name in ("mul", "rmul", "add", "radd", "floordiv", "mod"):
        setattr(_Symbol, f"__{name}__", method(_Symbol.combined, name.removeprefix("r")))
    for name in ("eq", "ne", "lt", "le", "gt", "ge"):
        setattr(_Symbol, f"__{name}__", method(_Symbol.compared, name))


_add_methods()


def resized(x: Tensor, sizes: Any) -> Tensor:
    """A copy with other leading sizes, whose samples repeat those of x."""
    for axis, size in enumerate(sizes):
        x = x.index_select(axis, torch.arange(size, device=x.device) % x.shape[axis])
    return x


class SizeProof(private.CallTracer):
    """Attributes:
    ranges: for each leading axis, the sizes for which the proof holds.
    twin_sizes: primes that divide none of the sizes, so that a ratio tells its axes.
    """

    def __init__(self, inputs: list[Tensor], axes: int) -> None:
        super().__init__()
        self.sizes = [*inputs[0].shape[:axes]]
        count = math.prod(self.sizes)
        primes = (n for n in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31) if count % n)
        self.twin_sizes = [next(primes) if size > 1 else 1 for size in self.sizes]
        self.ranges = [range(1, sys.maxsize if size > 1 else 2) for size in self.sizes]
        free = [axis for axis, size in enumerate(self.sizes) if size > 1]
        subsets = (x for n in range(len(free)) for x in itertools.combinations(free, n + 1))
        units = (_Symbol(self, 1, frozenset(axes)) for axes in subsets)
        self._units = {Fraction(x.at(self.twin_sizes), x.at(self.sizes)): x for x in units}
        self._twins = WeakIdKeyDictionary({x: resized(x, self.twin_sizes) for x in inputs})
        self._numbers = WeakIdKeyDictionary()  # tensors that count the samples

    def run(self, function: Any, args: Any, kwargs: Any) -> Any:
        """Raises `Uncapturable` where the proof ends. Python's `len` can only return an int."""
        with _patching_len, self:
            outer = builtins.len
            builtins.len = lambda x: x.shape[0] if isinstance(x, Tensor) and x.dim() else _len(x)
            try:
                return function(*args, **kwargs)
            finally:
                builtins.len = outer

    def exclude(self, symbol: _Symbol, size: int) -> None:
        """The code would take another path at this size."""
        axis, *others = symbol.axes
        known = self.ranges[axis]
        if others:
            _refuse("branches on")
        if size < self.sizes[axis]:
            self.ranges[axis] = range(max(known.start, size + 1), known.stop)
        else:
            self.ranges[axis] = range(known.start, min(known.stop, size))

    def real(self, x: Any) -> Any:
        return self._at(x, self.sizes)

    def twin(self, x: Any) -> Any:
        return self._twins.get(x, x) if isinstance(x, Tensor) else self._at(x, self.twin_sizes)

    def _at(self, x: Any, sizes: list[int]) -> Any:
        if type(x) is torch.Size:
            return torch.Size([self._at(size, sizes) for size in x])
        return x.at(sizes) if type(x) is _Symbol else x

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given, parts = calls.name_of(func), (args, kwargs or {}), list[Any]()
        mapped(given, parts.append, lambda x: parts.extend(x if type(x) is torch.Size else [x]))
        has_symbol = any(type(x) is _Symbol for x in parts)
        tensors = [x for x in parts if isinstance(x, Tensor) and x in self._twins]
        if not has_symbol and not tensors:
            return func(*args, **given[1])
        counts = name == "arange" and type(args[0]) is _Symbol and len(args) == 1
        is_filled = name.endswith("full") and type(given[1].get("fill_value", args[-1])) is _Symbol
        if has_symbol and not counts and (is_filled or not _TAKING_SIZES.fullmatch(name)):
            _refuse(f"calls `{name}` with")
        own, twin = mapped(given, lambda x: x, self.real), mapped(given, self.twin, self.twin)
        if args and isinstance(args[0], Tensor):
            self._check_positions(re.sub("(?<=[a-z])_$", "", name), own, twin[0])
        result = self._merged(func(*own[0], **own[1]), func(*twin[0], **twin[1]))
        numbers = [x for x in tensors if x in self._numbers]
        if counts or (numbers and name in ("__getitem__", "unsqueeze") and args[0] is numbers[0]):
            self._numbers[result] = True
        elif numbers and name != "__getitem__" and name not in calls.QUESTIONS:
            _refuse("counts up to")  # as an index, such a tensor becomes a stride
        return result

    def _check_positions(self, name: str, own: Any, twin_args: Any) -> None:
        (x, *rest), options = own
        shape = self._merged(x.shape, twin_args[0].shape) if x in self._twins else ()
        if name in _BY_POSITION and shape:
            if any(type(shape[axis]) is _Symbol for axis in _BY_POSITION[name](*rest, **options)):
                _refuse(f"calls `{name}` along")
        elif name == "squeeze":
            dims = [*rest, *options.values()] or [range(len(shape))]
            for axis in ([dims[0]] if isinstance(dims[0], int) else dims[0]) if shape else ():
                if type(shape[axis]) is _Symbol and shape[axis].factor == 1:
                    self.exclude(shape[axis], 1)
        elif name in ("__getitem__", "__setitem__") and shape:
            # A slice with a limit keeps a fixed number of samples, once there are enough.
            whole, cut = (
                [t[_with_slices(index, bounded)] for t, index in ((x, rest[0]), twin_args[:2])]
                for bounded in (slice(None), slice(1))
            )
            if whole[0].numel() * cut[1].numel() != whole[1].numel() * cut[0].numel():
                _refuse("slices along")

    def _merged(self, real: Any, twin: Any) -> Any:
        """The result of a call, with a symbol for each size in which its twin differs."""
        if isinstance(real, Tensor):
            self._merged(real.shape, twin.shape)
            if real is not twin:
                self._twins[real] = twin
        elif isinstance(real, tuple | list):
            if len(real) != len(twin):
                _refuse("loops over")
            parts = [*map(self._merged, real, twin)]
            return type(real)(parts) if type(real) in (tuple, torch.Size) else real
        elif real != twin:
            unit = self._units.get(Fraction(twin, real)) if type(real) is int and real else None
            if unit is None or real % unit.at(self.sizes):
                _refuse("makes a size that is no multiple of")
            return _Symbol(self, real // unit.at(self.sizes), unit.axes)
        return real


def _with_slices(index: Any, bounded: slice) -> Any:
    if type(index) is tuple:
        return tuple(_with_slices(part, bounded) for part in index)
    return bounded if type(index) is slice and index != slice(None) else index
