"""Gives torch's dropout the masks of our kernels, so that Python and a graph draw the same.

Under `shared_masks()` a dropout draws one seed from torch's generator. Its mask is a function of
that seed and of each element's row-major position. That includes the dropout inside torch's
attention and recurrent layers on a CPU.
"""

import sys
import threading
from types import FrameType
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from tsfast import ops
from tsfast.backends import select
from tsfast.host.interception import intercept, saved_tensor_hooks
from tsfast.host.private import is_transformed, jit_is_tracing

_CPU_DTYPES = (torch.float32, torch.bfloat16, torch.float16)
_FEWEST_ON_GPU = 1 << 22  # a smaller dropout is launch-bound, and torch's is one launch

# Code that these files call may run again in backward, outside the scope. So it keeps torch's masks
# in both passes, until it enters a scope of its own. So do the fallbacks of our own kernels.
_ENDS_SCOPE = {
    module.__file__
    for module in (torch.utils.checkpoint, torch.autograd.function, torch.autograd.graph)
} | {__file__}


class _Thread(threading.local):
    def __init__(self) -> None:
        # The frame that entered each, and the saved-tensor hooks then. None for `torch_masks`.
        self.scopes: list[tuple[FrameType, Any] | None] = []


_thread = _Thread()


class shared_masks:
    """A re-entrant scope for this thread. Enter it by a `with` statement.

    It does not reach into a checkpointed function, a custom autograd function, a backward pass or
    new `saved_tensors_hooks`, with or without gradients. Those may enter a scope of their own.
    """

    __slots__ = ()

    def __enter__(self) -> None:
        scopes = _thread.scopes
        if not scopes and _switch:
            _switch(True)
        scopes.append((sys._getframe(1), saved_tensor_hooks()))

    def __exit__(self, *_: Any) -> None:
        scopes = _thread.scopes
        scopes.pop()
        if not scopes and _switch:
            _switch(False)


class torch_masks(shared_masks):
    """A scope in which dropout has torch's own masks again."""

    def __enter__(self) -> None:
        super().__enter__()
        _thread.scopes[-1] = None


def is_shared(like: Tensor, count: int) -> bool:
    """Whether a dropout of so many elements, of this dtype and device, takes our mask."""
    if like.is_cpu:
        fits = like.dtype in _CPU_DTYPES and count > 0
    else:
        fits = like.is_cuda and like.dtype is torch.float32 and count >= _FEWEST_ON_GPU
    return fits and _switch is not None and select(like) != "reference"


def _is_in_scope(frame: FrameType | None) -> bool:
    scope = _thread.scopes[-1] if _thread.scopes else None  # torch's threads inherit the switch
    if scope is None:
        return False
    start, hooks = scope
    while frame is not start:
        if frame is None or frame.f_code.co_filename in _ENDS_SCOPE:
            return False
        frame = frame.f_back
    now = saved_tensor_hooks()  # a capture adds hooks of its own
    return not now or now == hooks or getattr(now[0], "__module__", "").startswith("tsfast.")


def _dropout(x: Tensor, p: float, train: bool, in_place: bool = False) -> Tensor | None:
    if type(x) not in (Tensor, nn.Parameter) or not 0 <= p <= 1 or jit_is_tracing():
        return None
    if not train or not p:
        return x
    if x.layout is not torch.strided or x.is_nested or is_transformed():
        return None
    if not is_shared(x, x.numel()) or not _is_in_scope(sys._getframe(1 + in_place)):
        return None
    return x.copy_(ops.dropout(x, p)) if in_place else ops.dropout(x, p)


_switch = intercept({"dropout": _dropout, "dropout_": lambda *args: _dropout(*args, True)})
