"""Runs Adam and AdamW on torch's fused kernel, where the user chose no implementation.

Both optimizers end in the function `torch.optim.adam.adam`, and the choice is made there: after all
hooks and closures, on the very tensors that are updated. The optimizer itself is never changed.
"""

import contextlib
import importlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from tsfast.integrations.scripts.summary import Summary

_FUSED = "used torch's fused update, which plain PyTorch offers as fused=True"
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
    update = module.adam

    def adam(*lists: list[Tensor], **options: Any) -> None:
        is_from_step = len(lists) == 6 and "found_inf" in options
        if torch.compiler.is_compiling() or not is_from_step or not lists[0]:
            return update(*lists, **options)
        reason = _objection(lists, options)
        name = "AdamW" if options.get("decoupled_weight_decay") else "Adam"
        summary.note(f"{name}: unchanged, as {reason}" if reason else f"{name}: {_FUSED}")
        if reason:
            return update(*lists, **options)
        update(*lists, **options | {"fused": True})
        # The fused kernel does not count its writes, and autograd and caches go by that count.
        torch.autograd.graph.increment_version([*lists[0], *itertools.chain(*lists[2:5])])

    with mock.patch.object(module, "adam", adam):
        yield
