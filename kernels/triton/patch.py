"""Patch embedding, `dropout(patches · weightᵀ + bias + position)`, by the matmuls of mlp.py.

They read the overlapping patches in place from the unpadded input, so those are never stored.
"""

import torch
from torch import Tensor

from .dropout import dropout_forward, dropout_mask
from .mlp import Patches, Slots
from .sums import floats, sum_into


def _patches(x: Tensor, y: Tensor, stride: int) -> tuple[Slots, Patches]:
    patches = Patches._make((x, *x.stride(), *x.shape[1:], y.shape[2], stride))
    return Slots(y.shape[:3].numel(), y.dtype), patches


def patch_embed_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, y: Tensor,
) -> None:  # fmt: skip
    rows, patches = _patches(x, y, stride)
    rows.linear(patches, weight[None], y, bias=bias, position=position, mask=dropout_mask(p, seed))


def patch_embed_backward(
    x: Tensor, weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Tensor | None,
    stride: int, padding: int, p: float, dy: Tensor, dx: Tensor | None, dweight: Tensor | None,
    dbias: Tensor | None, dposition: Tensor | None,
) -> None:  # fmt: skip
    (rows, patches), grad = _patches(x, dy, stride), dy.contiguous()
    if seed is not None:
        dropout_forward(grad, seed, p, grad := torch.empty_like(grad))
    sum_into(dposition, grad, (0, 1))
    rows.weight_gradient(patches, grad.flatten(0, 2), dweight, dbias)
    if dx is not None:
        (batch, length, channels), steps = x.shape, weight.shape[1]
        dpatches = floats(x, *dy.shape[:3], steps)
        rows.linear(grad, weight.T[None], dpatches)
        shape = batch, channels, length + padding
        padded = torch.ops.aten.unfold_backward(dpatches, shape, 2, steps, stride).mT
        padded[:, length - 1].add_(padded[:, length:].sum(1))
        dx.copy_(padded[:, :length])
