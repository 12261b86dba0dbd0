"""Runs the model's own code on symbolic sizes, which shows for which requests it does the same.

Only code that a capture has just found to be free of effects is run so.
"""

import builtins
import contextlib
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from tsfast.host import private
from tsfast.ops.convolution import grouped_conv, has_kernel
from tsfast.rewrite.capture import calls
from tsfast.rewrite.rules import recurrent
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves
from tsfast.serving.hidden import is_symbolic
from tsfast.serving.record import Unplannable, name_of
from tsfast.serving.symbols import Size, Symbols

_len, _patching_len = len, threading.RLock()


def with_free_sizes(
    inputs: Sequence[Tensor], only_batch: bool, attempt: Callable[[Symbols], Any]
) -> Any:
    """`attempt(symbols)`, with as many of the sizes free as it allows.

    A size of 1 is never free. Inputs that have the same size in an axis share its symbol.
    """
    places = [(axis, size) for x in inputs for axis, size in enumerate(x.shape)]
    numbers = [places.index(x) + 1 if x[1] > 1 else None for x in places]
    numbers = [n if n == 1 or not only_batch else None for n in numbers]
    while any(numbers):
        symbols = Symbols([size for _, size in places], numbers, only_batch)
        try:
            result = attempt(symbols)
            if not symbols.fixed:  # the model's code may have caught the error
                return result
        except Exception as error:
            if not symbols.fixed:
                raise Unplannable(f"on symbolic sizes, {error}") from error
        numbers = [None if number in symbols.fixed else number for number in numbers]
    raise Unplannable("its code computes with the sizes")


def _recurrent(function: Any, *args: Any) -> Any:
    if len(args) != 9 or type(args[3]) is not bool or args[6]:
        return function(*args)
    cell, (x, start, weights, *_, both_ways, batch_first) = recurrent.CELLS[function.__name__], args
    return recurrent.run(cell, x, start, weights, both_ways, batch_first)


def _max_pool(_: Any, *args: Any, **kwargs: Any) -> Tensor:
    return F.max_pool1d_with_indices(*args, **kwargs)[0]


def _convolve(function: Any, *args: Any, **kwargs: Any) -> Tensor:
    """By the kernel that a rule would choose, which is faster than a copy of the windows."""
    if len(args) == 7 and args[0].dim() == 3 and not isinstance(args[4], str):
        x, weight, bias, stride, padding, dilation = *args[:3], *leaves(args[3:6], int)
        if x.dtype == torch.float32 and has_kernel(int(x.shape[1]), weight.shape, stride):
            return grouped_conv(x, weight, bias, stride, padding, dilation).contiguous()
    return function(*args, **kwargs)


# torch's own code for the first two takes no symbols.
_REPLACED: dict[str, Any] = {**dict.fromkeys(recurrent.CELLS, _recurrent), "max_pool1d": _max_pool}
_REPLACED["conv1d"] = _convolve
_MAY_COPY = "reshape", "reshape_as", "flatten", "ravel", "contiguous"


class _Calls(private.CallTracer):
    error: Exception | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = calls.name_of(func)
        try:
            result = _REPLACED.get(name, operator.call)(func, *args, **kwargs or {})
        except Exception as error:
            self.error = error
            raise
        if name in _MAY_COPY and is_symbolic(result):
            for x in leaves((args[:1], kwargs, result)):
                x.untyped_storage().is_reshaped = True
        return result


@contextlib.contextmanager
def on_symbols() -> Iterator[None]:
    """Python's `len` can only return an int, so it is replaced meanwhile."""
    with _patching_len, _Calls() as mode:
        outer = builtins.len
        builtins.len = lambda x: x.shape[0] if isinstance(x, Tensor) and x.dim() else _len(x)
        try:
            yield
        finally:
            builtins.len = outer
    if mode.error:  # which the model's code has caught, and so has taken another path
        raise mode.error


def require_samples_alone(steps: Sequence[Step]) -> None:
    """No step may depend on a sample's position or on the batch size, which is the only symbol.

    split.py cannot see that where the example's batch makes it a constant, or no step at all.
    """
    numbers = set[int]()  # storages that count the samples. As an index, they become a stride
    for step in steps:
        op = getattr(step.function, "operator", step.function)
        name, given = name_of(op), private.arguments_of(op, step.args, step.kwargs)
        if name == "arange" and len(step.args) == 1:
            numbers.update(map(private.storage_key, step.writes()))
            continue
        values = [x for key, x in given.items() if key not in ("size", "repeats", "N")]
        reads_numbers = not numbers.isdisjoint(map(private.storage_key, step.reads()))
        if leaves(values, Size) or (reads_numbers and name != "index"):
            raise Unplannable("its code counts the samples")
        x = next(filter(is_symbolic, step.reads()), None)
        if x is not None and name not in ("any", "all", "cat"):
            axes = leaves([given.get("dim"), given.get("dims")], int)
            is_along = any(is_symbolic(x.shape[axis % x.dim()]) for axis in axes)
            if is_along or not any(map(is_symbolic, step.writes())):
                raise Unplannable(f"its samples may depend on each other, in `{name}`")
