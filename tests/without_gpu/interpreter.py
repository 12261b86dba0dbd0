"""Makes Triton's interpreter quicker, and has it round as a GPU does, for tests and rehearsals."""

import contextlib
import dataclasses
import pkgutil
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch


def of_triton(module: str, name: str) -> Any:
    """`triton.<module>.<name>`, which is private, and which another release may lack."""
    try:
        return pkgutil.resolve_name(f"triton.{module}:{name}")
    except (ImportError, AttributeError):
        raise ImportError(f"this needs Triton 3.7, for triton.{module}.{name}") from None


def _rounding_as_on_a_gpu(builder: Any) -> Any:
    """The interpreter truncates to bfloat16, and multiplies exactly where it is asked for TF32."""
    handle = of_triton("runtime.interpreter", "TensorHandle")
    plain_cast, plain_dot = builder.cast_impl, builder.create_dot

    def cast(x: Any, dtype: Any) -> Any:
        if x.dtype.scalar.is_fp32() and dtype.scalar.is_bf16():
            bits = torch.tensor(x.data).bfloat16().view(torch.uint16).numpy()
            return handle(bits, dtype.scalar)
        if x.dtype.scalar.is_bf16() and dtype.scalar.is_fp32():
            return handle((x.data.astype(np.uint32) << 16).view(np.float32), dtype.scalar)
        return plain_cast(x, dtype)

    def dot(a: Any, b: Any, total: Any, precision: Any, *rest: Any) -> Any:
        if precision.name == "TF32" and a.dtype.scalar.is_fp32():  # it drops the low 13 bits
            a, b = (
                handle((x.data.view(np.int32) & -8192).view(np.float32), x.dtype) for x in (a, b)
            )
        return plain_dot(a, b, total, precision, *rest)

    return mock.patch.multiple(builder, cast_impl=cast, create_dot=dot)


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
        _rounding_as_on_a_gpu(builder),
    ):
        yield
