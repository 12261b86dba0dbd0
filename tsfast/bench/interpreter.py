"""Patches of Triton's interpreter, for the cost model and the tests."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from tsfast.host.private import of_triton


def triton_interpreter() -> Any:
    """The object whose methods carry out a program's arithmetic."""
    return of_triton("runtime.interpreter", "interpreter_builder")


def watching_triton_sums(seen: Callable[[int], None]) -> Any:
    """A context in which `seen` hears the size of every float tensor that a program sums."""
    kind = of_triton("runtime.interpreter", "ReduceOps")
    original = kind.sum

    def watched(self: Any, x: Any) -> Any:
        seen(x.handle.data.size * x.dtype.is_floating())
        return original(self, x)

    return mock.patch.object(kind, "sum", watched)


@contextlib.contextmanager
def watching_triton_loops(seen: Callable[[], None]) -> Iterator[None]:
    """A context in which `seen` hears of every trip of a kernel's loops."""

    def trips(*bounds: Any) -> Iterator[int]:
        for i in range(*bounds):
            seen()
            yield i

    kernels = [module for name, module in sys.modules.items() if name.startswith("tsfast.kernels.")]
    with contextlib.ExitStack() as stack:
        for module in kernels:
            stack.enter_context(mock.patch.object(module, "range", trips, create=True))
        yield


@contextlib.contextmanager
def quick_interpreter() -> Iterator[None]:
    """The interpreter patches all of triton.language again for every call of a device function,
    which is most of its time. Once for each module in a launch is enough."""
    try:
        function, builder = (
            of_triton("runtime.interpreter", "InterpretedFunction"),
            triton_interpreter(),
        )
        original_run, original_call, patched = function.run, function.__call__, set[str]()
    except (ImportError, AttributeError):
        yield
        return

    def run(self: Any, *args: Any, **kwargs: Any) -> Any:
        patched.clear()
        return original_run(self, *args, **kwargs)

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self.fn.__module__ in patched or self.fn.__module__.startswith("tsfast."):
            return self.rewrite()(*args, **kwargs)
        patched.add(self.fn.__module__)
        return original_call(self, *args, **kwargs)

    # Its overflow checks double the integer arithmetic, and report only in debug mode.
    unchecked = dataclasses.replace(builder.options, sanitize_overflow=False)
    with (
        mock.patch.multiple(function, run=run, __call__=call),
        mock.patch.object(builder, "options", unchecked),
    ):
        yield
