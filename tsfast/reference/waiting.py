"""Whether a reference may wait for the device, as torch's own `istft` and a loop over experts do.

It may not where it stands in for a kernel, none of which waits, nor while a CUDA graph is captured.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import torch
from torch import Tensor

_forbidden = contextvars.ContextVar("waiting_forbidden", default=False)


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    token = _forbidden.set(True)
    try:
        yield
    finally:
        _forbidden.reset(token)


def may_wait(x: Tensor) -> bool:
    if torch.compiler.is_compiling():
        return True
    return not (_forbidden.get() or (x.is_cuda and torch.cuda.is_current_stream_capturing()))
