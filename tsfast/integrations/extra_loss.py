"""Adds a model's own loss to that of a training loop which only knows the forecast.

The loop differentiates `scale * loss`, where the scale comes from a `GradScaler` or from gradient
accumulation. The extra loss needs the same scale, which the forecast's gradient does not reveal.
So the forecast is a tensor subclass that sees the call of `backward`, and reads the scale off the
autograd graph: it is the gradient of the loss, which is the scalar below all trailing factors.
"""

import contextlib
import functools
import re
from typing import Any

import torch
from torch import Tensor

# `loss /= steps` on a subclass, which is a view, is recorded as AsStrided and CopySlices.
_LINEAR = re.compile(r"(Mul|Div|Add|Sub|Neg|Alias|Clone|ToCopy|AsStrided)Backward.|.*CopySlices")


class _Join(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, loss: Tensor) -> Tensor:
        ctx.loss_scale = None
        return y.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        scale, ctx.loss_scale = ctx.loss_scale, None
        if scale is None:
            raise RuntimeError(
                "the model's own loss cannot be scaled like yours, as backward was not called on "
                "one scalar that torch's operators computed from the forecast: call `model.model`, "
                "and add `model.model.aux_loss` to your loss"
            )
        return grad, scale.reshape(()).to(grad.device)


def _joins_below(node: Any) -> set[Any]:
    seen, waiting = set(), [node]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]
    return {node for node in seen if hasattr(node, "loss_scale")}


def _losses(node: Any, joins: set[Any]) -> list[tuple[Any, set[Any]]]:
    """The nodes that compute a loss, each with the forward passes that it is the loss of."""
    children = [child for child, _ in node.next_functions] if _LINEAR.fullmatch(node.name()) else []
    below = [(child, _joins_below(child) & joins) for child in children]
    own = {join for join in joins if sum(join in found for _, found in below) != 1}
    deeper = [loss for child, found in below if found - own for loss in _losses(child, found - own)]
    return [(node, own), *deeper] if own else deeper


def _share_scale(joins: set[Any], grads: tuple[Tensor, ...]) -> None:
    for join in joins:  # several forward passes under one loss are parts of one batch
        join.loss_scale = grads[0] / len(joins)


class _Forecast(Tensor):
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with contextlib.ExitStack() as hooks:
            if func in (Tensor.backward, torch.autograd.backward, torch.autograd.grad):
                root, *others = args[0] if isinstance(args[0], tuple | list) else args[:1]
                if not others and root.numel() == 1 and root.grad_fn:
                    for node, joins in _losses(root.grad_fn, _joins_below(root.grad_fn)):
                        share = functools.partial(_share_scale, joins)
                        hooks.enter_context(node.register_prehook(share))
            result = super().__torch_function__(func, types, args, kwargs)
        is_detached = isinstance(result, cls) and not result.requires_grad
        return result.as_subclass(Tensor) if is_detached else result

    def __format__(self, spec: str) -> str:
        return format(self.detach(), spec)


@torch.compiler.disable
def with_extra_loss(y: Tensor, loss: Tensor) -> Tensor:
    """`y`, such that differentiating any scalar loss of it also differentiates `loss`."""
    return _Join.apply(y, loss).as_subclass(_Forecast) if loss.requires_grad else y
