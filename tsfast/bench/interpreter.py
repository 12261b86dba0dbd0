"""Makes Triton's interpreter several times quicker, for tests and rehearsals without a GPU."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any
from unittest import mock

from tsfast.host.private import of_triton


@contextlib.contextmanager
def quick_interpreter() -> Iterator[None]:
    """The interpreter patches all of triton.language again for every call of a device function,
    which is most of its time. Once for each module in a launch is enough."""
    try:
        function = of_triton("runtime.interpreter", "InterpretedFunction")
        builder = of_triton("runtime.interpreter", "interpreter_builder")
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
