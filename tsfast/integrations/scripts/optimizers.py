"""Runs Adam and AdamW on torch's fused kernel, where the user chose no implementation.

Both optimizers end in the function `torch.optim.adam.adam`, and the choice is made there: after all
hooks and closures, on the very tensors that are updated. The optimizer itself is never changed.
"""

import contextlib
import importlib
import itertools
import threading
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from tsfast.integrations.scripts.summary import FUSED, Summary

_NUMBERS = "lr", "beta1", "beta2", "eps", "weight_decay"


def _is_plain(x: Tensor) -> bool:
    is_dense = type(x) in (Tensor, nn.Parameter) and x.layout is torch.strided and not x.is_nested
    is_real = x.dtype in (torch.float32, torch.float64) and not x.is_neg()
    return is_dense and is_real and x.is_cpu and not x.is_inference()


def _match(weight: Tensor, others: Sequence[Tensor]) -> bool:
    if any(x.shape != weight.shape or x.dtype is not weight.dtype for x in others):
        return False
    if weight.is_contiguous():
        return all(x.is_contiguous() for x in others)
    without_holes = torch.empty_like(weight, device="meta").stride()
    return all(x.stride() == without_holes for x in (weight, *others))


def _objection(lists: Sequence[list[Tensor]], options: dict[str, Any]) -> str | None:
    """Why the fused kernel may not run. It walks the tensors' memory side by side, unchecked.

    `lists` holds the weights, the gradients, three lists of moments and the step counts.
    """
    if options["fused"] is not None or options["foreach"] is not None:
        return "you chose its implementation"
    if options["differentiable"] or options["capturable"]:
        return "it is differentiable or capturable"
    if not all(isinstance(options[name], int | float) for name in _NUMBERS):
        return "its learning rate or other settings are tensors"
    if options["grad_scale"] is not None or options["found_inf"] is not None:
        return "a gradient scaler has left the unscaling to it"
    if not all(weight.is_cpu for weight in lists[0]):
        return "on a GPU, torch already updates all weights together"
    tensors = list(itertools.chain(*lists))
    if not all(map(_is_plain, tensors)):
        return "not all of its tensors are plain float32 or float64 ones"
    rows = zip(*filter(None, lists), strict=True)
    if not all(step.ndim == 0 and _match(weight, others) for weight, *others, step in rows):
        return "its weights, gradients and state differ in size, dtype or memory layout"
    spans = sorted((x.data_ptr(), x.nbytes) for x in tensors)
    if any(start + size > later for (start, size), (later, _) in itertools.pairwise(spans)):
        return "a weight is listed twice, or its tensors overlap in memory"
    return None


@contextlib.contextmanager
def fusing_optimizers(summary: Summary) -> Iterator[None]:
    module = importlib.import_module("torch.optim.adam")
    update, stepping = module.adam, threading.local()

    def before(optimizer: Optimizer, *_: Any) -> None:
        if torch.compiler.is_compiling():
            return
        stepping.optimizer = optimizer if isinstance(optimizer, Adam) else None
        if stepping.optimizer is None:
            summary.add_optimizer(optimizer, "only Adam and AdamW are switched")

    def after(*_: Any) -> None:
        if not torch.compiler.is_compiling():
            stepping.optimizer = None

    def adam(*lists: list[Tensor], **options: Any) -> None:
        optimizer = None if torch.compiler.is_compiling() else getattr(stepping, "optimizer", None)
        is_from_step = len(lists) == 6 and "found_inf" in options
        if optimizer is None or not is_from_step or not lists[0]:
            return update(*lists, **options)
        reason = _objection(lists, options)
        summary.add_optimizer(optimizer, reason or FUSED)
        if reason:
            return update(*lists, **options)
        update(*lists, **options | {"fused": True})
        # The fused kernel does not count its writes, and autograd and caches go by that count.
        torch.autograd.graph.increment_version([*lists[0], *itertools.chain(*lists[2:5])])

    with (
        register_optimizer_step_pre_hook(before),
        register_optimizer_step_post_hook(after),
        mock.patch.object(module, "adam", adam),
    ):
        yield
