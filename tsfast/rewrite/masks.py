"""Gives torch's dropout the masks of our kernels, so that Python and a graph draw the same.

Under `shared_masks()` a dropout draws one seed from torch's generator. Its mask is a function of
that seed and of each element's row-major position. That includes the dropout inside torch's
attention and recurrent layers on a CPU.
"""

import functools
import sys
import threading
from types import FrameType
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.overrides import has_torch_function_unary

from tsfast import ops
from tsfast.backends import launcher, select
from tsfast.host.interception import intercept, saved_tensor_hooks
from tsfast.host.private import (
    has_hooks,
    is_transformed,
    is_watched_by_others,
    jit_is_tracing,
    own_call,
)
from tsfast.ops.dropout import draw_seed
from tsfast.reference.precision import HALVES
from tsfast.rewrite.capture.purity import is_dropout_unpatched

_PLAIN = (Tensor, nn.Parameter)
# A smaller dropout keeps torch's mask, as our call costs more than it saves. No rule fuses it.
_FEWEST_ON_CPU, _FEWEST_ON_GPU = 1 << 12, 1 << 22
_MOST_STORED = 1 << 14  # up to here a stored mask costs less than an autograd node in Python

# Code that these files call may run again in backward, outside the scope. So it keeps torch's masks
# in both passes, until it enters a scope of its own. So do the fallbacks of our own kernels.
_ENDS_SCOPE = {
    module.__file__
    for module in (torch.utils.checkpoint, torch.autograd.function, torch.autograd.graph)
} | {__file__}


class _Thread(threading.local):
    def __init__(self) -> None:
        self.scopes: list[shared_masks] = []


_thread = _Thread()


class shared_masks:
    """A re-entrant scope for this thread. Make one for each `with` statement.

    It does not reach into a checkpointed function, a custom autograd function, a backward pass or
    new `saved_tensors_hooks`, with or without gradients. Those may enter a scope of their own.

    Args:
        any_size: small tensors get our masks too, as the rules assume under that option.
    """

    def __init__(self, any_size: bool = False) -> None:
        self.any_size, self.hooks = any_size, None
        self.frame: FrameType | None = None

    def __enter__(self) -> None:
        scopes = _thread.scopes
        if not scopes:
            _switch(True)
        self.frame, self.hooks = sys._getframe(1), saved_tensor_hooks()
        scopes.append(self)

    def reaches(self, frame: FrameType | None) -> bool:
        while frame is not self.frame and not (frame and frame.f_code is call_in_scope.__code__):
            if frame is None or frame.f_code.co_filename in _ENDS_SCOPE:
                return False
            frame = frame.f_back
        now = saved_tensor_hooks()  # a capture adds hooks of its own
        is_ours = now and str(getattr(now[0], "__module__", "")).startswith("tsfast.")
        return not now or now == self.hooks or is_ours

    def __exit__(self, *_: Any) -> None:
        scopes = _thread.scopes
        scopes.pop().frame = None
        if not scopes:
            _switch(False)


def call_in_scope(scope: shared_masks, module: Any, args: Any, kwargs: Any) -> Any:
    """The module's own call, as within `with scope`, in less time. There may be no saved-tensor
    hooks. The scope is never entered, so one serves all calls and threads."""
    scopes = _thread.scopes
    is_outermost = not scopes
    scopes.append(scope)
    if is_outermost:
        _switch(True)
    try:
        is_dropout = type(module) is nn.Dropout and len(args) == 1 and not kwargs
        y = _dropout_layer(module, args[0]) if is_dropout and is_dropout_unpatched() else None
        return own_call(module)(*args, **kwargs) if y is None else y
    finally:
        scopes.pop()
        if is_outermost:
            _switch(False)


def scope_count() -> int:
    return len(_thread.scopes)


class torch_masks(shared_masks):
    """A scope in which dropout has torch's own masks again."""

    def reaches(self, frame: FrameType | None) -> bool:
        return False


def is_shared(like: Tensor, count: int, any_size: bool) -> bool:
    """Whether a dropout of so many elements, of this dtype and device, takes our mask."""
    if count < (1 if any_size else _FEWEST_ON_CPU if like.is_cpu else _FEWEST_ON_GPU):
        return False
    fits = like.dtype is torch.float32 or like.dtype in HALVES
    return fits and _INTERCEPTED is not None and select(like) != "reference"


def _dropout(x: Tensor, p: float, train: bool, in_place: bool = False) -> Tensor | None:
    scopes = _thread.scopes  # there are none in a thread of torch's that inherited the switch
    if not scopes or type(x) not in _PLAIN or not 0 <= p <= 1 or jit_is_tracing():
        return None
    if not train or not p:
        return x
    if x.layout is not torch.strided or x.is_nested or is_transformed():
        return None
    if not is_shared(x, x.numel(), scopes[-1].any_size):
        return None if in_place else _torchs_dropout(x, p, train)  # faster than a redispatch
    if not scopes[-1].reaches(sys._getframe(2)):
        return None
    is_stored = x.numel() <= _MOST_STORED and x.requires_grad and x.dtype is torch.float32
    if is_stored and x.is_contiguous() and select(x) == "cpu" and not is_watched_by_others():
        mask = torch.ones_like(x)
        launcher("cpu", "dropout", "dropout_forward")(mask, draw_seed(x), p, mask)
        return x.mul_(mask) if in_place else x * mask
    return x.copy_(ops.dropout(x, p)) if in_place else ops.dropout(x, p)


def _dropout_layer(layer: nn.Dropout, x: Any) -> Tensor | None:
    """The layer's result, without its Python. That makes up for the time of its dispatcher."""
    own = vars(layer)
    if "forward" in own or has_hooks(layer) or has_torch_function_unary(x):
        return None
    is_small = type(x) is Tensor and x.numel() < _FEWEST_ON_CPU and not _thread.scopes[-1].any_size
    if is_small and own["p"] and not own["inplace"]:
        return _torchs_dropout(x, own["p"], own["training"])
    return _dropout(x, own["p"], own["training"], own["inplace"])


def _torchs_dropout(x: Tensor, p: float, train: bool) -> Tensor:
    _switch(False)
    try:
        return torch.dropout(x, p, train)
    finally:
        _switch(True)


_INTERCEPTED = intercept(
    {"dropout": _dropout, "dropout_": functools.partial(_dropout, in_place=True)}
)
_switch = _INTERCEPTED or (lambda _: None)
