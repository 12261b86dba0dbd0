"""Intercepts a few of torch's operators in one thread, at no cost to the others.

The kernels sit on a dispatch key above autograd that torch leaves unused. The dispatcher skips the
key for every other operator. Unlike a mode, it also sees the calls that torch's C++ makes, such as
the dropout inside an LSTM, and it leaves torch's fast paths on.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch

from tsfast.host.private import find

_KEY_NAME = "TESTING_ONLY_GenericMode"
_parse_key = find("_C._dispatch_key_parse")
_include_key = find("_C._dispatch_tls_set_dispatch_key_included")
_top_hooks = find("_C._autograd._top_saved_tensors_default_hooks", lambda _: None)
_libraries: list[torch.library.Library] = []  # a registration ends with its library

saved_tensor_hooks = functools.partial(_top_hooks, False)  # the innermost pair, or None


def intercept(kernels: dict[str, Callable[..., Any]]) -> Callable[[bool], None] | None:
    """Registers kernels for the aten operators of these names. Call it once.

    A kernel takes its operator's arguments, and returns None to leave the call to torch.

    Returns:
        The function that switches them on or off in this thread, or None if this torch cannot.
    """
    try:
        key = _parse_key(_KEY_NAME)
        _include_key(key, False)
        _libraries.extend(torch.library.Library(name, "IMPL") for name in ("_", "aten"))
        _libraries[0].fallback(torch.library.fallthrough_kernel, _KEY_NAME)
        for name, kernel in kernels.items():
            operator = getattr(torch.ops.aten, name).default
            served = functools.partial(_or_torch, kernel, operator, key)
            _libraries[1].impl(name, served, _KEY_NAME, with_keyset=True)
    except (TypeError, AttributeError, RuntimeError):
        return None
    return functools.partial(_include_key, key)


def _or_torch(kernel: Callable[..., Any], operator: Any, key: Any, keys: Any, *args: Any) -> Any:
    result = kernel(*args)
    return operator.redispatch(keys.remove(key), *args) if result is None else result
