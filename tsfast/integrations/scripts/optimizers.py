"""Runs Adam and AdamW on torch's fused kernel, where the user chose no implementation.

The `fused` option is set only for the length of an update. So checkpoints, schedulers and gradient
scalers see the optimizer that the user built.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam, AdamW, Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from tsfast.integrations.scripts.summary import FUSED, Summary

Group = dict[str, Any]


def _objection(optimizer: Optimizer, group: Group) -> str | None:
    """Why torch's fused update may not stand in for this group's."""
    if group["fused"] is not None or group["foreach"] is not None:
        return "you chose its implementation"
    if group["differentiable"] or group["capturable"]:
        return "it is differentiable or capturable"
    if any(isinstance(x, Tensor) for x in (group["lr"], *group["betas"])):
        return "its learning rate or betas are tensors"
    for weight in group["params"]:
        if (grad := weight.grad) is None:
            continue
        if not weight.is_cpu:
            return "on a GPU, torch already updates all weights together"
        if type(weight) not in (Tensor, nn.Parameter) or weight.dtype not in _DTYPES:
            return "not all of its weights are plain float32 or float64 tensors"
        # The kernel walks the memory of all these tensors side by side, and checks no strides.
        moments = [x for name, x in optimizer.state.get(weight, {}).items() if name != "step"]
        if grad.is_sparse or not _have_one_layout(weight, [grad, *moments]):
            return "its weights and gradients have different memory layouts"
    return None


_DTYPES = torch.float32, torch.float64


def _have_one_layout(weight: Tensor, others: list[Tensor]) -> bool:
    if weight.is_contiguous():
        return all(x.is_contiguous() and x.dtype is weight.dtype for x in others)
    is_dense = torch.empty_like(weight, device="meta").stride() == weight.stride()
    return is_dense and all(
        (x.stride(), x.dtype) == (weight.stride(), weight.dtype) for x in others
    )


class _Hooks:
    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self._fused: dict[int, list[Group]] = {}  # by thread: the groups of the running update

    def before(self, optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            return None
        if type(optimizer) not in (Adam, AdamW):
            self._summary.add_optimizer(optimizer, "only Adam and AdamW are switched")
            return None
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            return self._fuse(optimizer)

        def closure_then_fuse() -> Any:  # the gradients do not exist until it has run
            loss = closure()
            self._fuse(optimizer)
            return loss

        return (optimizer,), {"closure": closure_then_fuse}

    def after(self, *_: Any) -> None:
        if not torch.compiler.is_compiling():
            self._restore(threading.get_ident())
            self._summary.note_update()

    def restore_all(self) -> None:
        for thread in list(self._fused):
            self._restore(thread)

    def _fuse(self, optimizer: Optimizer) -> None:
        self._restore(thread := threading.get_ident())  # in case the last update raised an error
        fused = self._fused[thread] = []
        for group in optimizer.param_groups:
            reason = _objection(optimizer, group)
            self._summary.add_optimizer(optimizer, reason or FUSED)
            if reason is None:
                group["fused"] = True
                fused.append(group)

    def _restore(self, thread: int) -> None:
        for group in self._fused.pop(thread, ()):
            group["fused"] = None
            # The fused kernel does not count its writes, and autograd and caches go by that count.
            updated = [x for x in group["params"] if x.grad is not None]
            torch.autograd.graph.increment_version(updated)


@contextlib.contextmanager
def fusing_optimizers(summary: Summary) -> Iterator[None]:
    hooks = _Hooks(summary)
    with (
        register_optimizer_step_pre_hook(hooks.before),
        register_optimizer_step_post_hook(hooks.after),
    ):
        try:
            yield
        finally:
            hooks.restore_all()
