"""Attention of any length: cross, causal or masked, with dropout, storing no weights."""

from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends.selection import DEFAULTS, is_forced, select
from tsfast.host.private import is_transformed
from tsfast.ops.core import checks
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Saved, Scratch, Seed, Strided, primitive
from tsfast.ops.dropout import draw_seed, dropout
from tsfast.reference.attention import filled_attention as plain_filled
from tsfast.reference.attention import has_fused_kernel, torch_attention
from tsfast.reference.precision import matmul_dtype


def _plain(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, p: Any, causal: bool, scale: Any,
    fills: bool, fill: float,
) -> Tensor:  # fmt: skip
    inputs = q, k, v, bias, p, causal, scale
    return plain_filled(*inputs, fill) if fills else reference.dot_product_attention(*inputs)


@primitive(_plain)
def dot_product_attention_primitive(
    q: Strided[Tensor], k: Strided[Tensor], v: Strided[Tensor], bias: Tensor | None,
    seed: Seed, causal: bool, scale: float, p: float, fills: bool, fill: float,
    dtype: Layout[torch.dtype],
) -> tuple[Saved[Tensor], Scratch]:  # fmt: skip
    (batch, heads, queries, _), width = q.shape, v.shape[3]
    strides = queries * heads * width, width, heads * width, 1
    y = q.new_empty_strided((batch, heads, queries, width), strides, dtype=dtype)
    return y, q.new_empty(batch, heads, 2, queries, dtype=torch.float32)


def goes_to_torch(q: Tensor, *head_sizes: int) -> bool:
    """Whether `scaled_dot_product_attention` takes the call, as it does by default on a GPU.

    It draws dropout masks of its own, so shapes decide this and no trial.
    """
    if DEFAULTS.get(q.device.type) != "triton" or is_forced(q) or is_transformed():
        return False
    return has_fused_kernel(q, *head_sizes)


class _DifferentiableAgain(torch.autograd.Function):
    """Passes on the result of torch's fused attention, whose backward has no derivative.

    A gradient that needs a graph of its own takes the way through the written-out form instead.
    """

    @staticmethod
    def forward(ctx: Any, y: Tensor, q: Tensor, k: Tensor, v: Tensor, *options: Any) -> Tensor:
        ctx.save_for_backward(q, k, v)
        ctx.options = options
        return y.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return grad, *[None] * (3 + len(ctx.options))

        def attend(*qkv: Any) -> Tensor:
            return reference.dot_product_attention(*qkv, *ctx.options).to(grad.dtype)

        found = torch.func.vjp(attend, *ctx.saved_tensors)[1](grad)
        return None, *found, *[None] * len(ctx.options)


def _by_torch(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, p: float, *rest: Any) -> Tensor:
    y = torch_attention(q, k, v, mask, p, *rest)
    learns_mask = mask is not None and mask.requires_grad
    if p or learns_mask or not y.requires_grad or torch.compiler.is_compiling():
        return y
    return _DifferentiableAgain.apply(y, q, k, v, mask, p, *rest)


def _attend(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, p: float, causal: bool, scale: Any,
    fills: bool = False, fill: float = 0.0,
) -> Tensor:  # fmt: skip
    backend = select(q)
    if not (fills and (p or bias is not None)) and goes_to_torch(q, q.shape[3], v.shape[3]):
        return _by_torch(q, k, v, bias, p, causal, scale)
    if backend == "reference":
        return _plain(q, k, v, bias, p, causal, scale, fills, fill)
    if bias is not None:
        if is_transformed() or (bias.requires_grad and backend != "cpu"):
            return _plain(q, k, v, bias, lambda x: dropout(x, p), causal, scale, fills, fill)
        bias = torch.where(bias, 0.0, -torch.inf).float() if bias.dtype is torch.bool else bias
        bias = bias.expand(*q.shape[:3], k.shape[2])
    scale = q.shape[3] ** -0.5 if scale is None else float(scale)
    options = draw_seed(q, p), causal, scale, p, fills, fill, matmul_dtype(q)
    return dot_product_attention_primitive(backend, q, k, v, bias, *options)[0]


def _check_mask(mask: Any, shape: tuple[int, ...], q: Tensor) -> None:
    checks.tensor("mask", mask, None, q)
    if mask.dtype is not torch.bool:
        checks.real("mask", mask, None, q)
    fits = mask.dim() <= len(shape)
    for axis in range(-mask.dim(), 0):
        fits = fits and (mask.shape[axis] == shape[axis] or mask.shape[axis] == 1)
    if not fits:
        raise ValueError(f"mask has shape {list(mask.shape)}; it must broadcast to {list(shape)}")


@planned(reference.dot_product_attention)
def dot_product_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None = None, p: float = 0.0,
    causal: bool = False, scale: float | None = None,
) -> Tensor:  # fmt: skip
    """`dropout(softmax(scale · q·kᵀ + mask), p) · v`, like `scaled_dot_product_attention`.

    Takes q `[B, H, N, E]`, k `[B, H, S, E]` and v `[B, H, S, D]`. Returns `[B, H, N, D]`, laid out
    with the heads side by side. A boolean mask is True where a query may look; `causal` hides the
    keys past a query's own number too. A query that sees no key gets zeros. The scale defaults to
    `1 / √E`. Only a mask that needs a gradient takes memory for `[B, H, N, S]` values.

    On a GPU this is torch's own function wherever that has a fused kernel.

    Examples:
        >>> q = k = v = torch.randn(8, 4, 96, 16)
        >>> ops.dot_product_attention(q, k, v, p=0.1, causal=True).shape
        torch.Size([8, 4, 96, 16])
    """
    checks.real("q", q, ["batch", "heads", "queries", "size"])
    batch, heads, queries, size = q.shape
    checks.real("k", k, [batch, heads, "keys", size], q)
    checks.real("v", v, [batch, heads, k.shape[2], "width"], q)
    checks.fraction("p", p)
    if 0 in (heads, queries, size, *v.shape[2:]):
        raise ValueError(
            f"q {list(q.shape)} and v {list(v.shape)} may be empty only along the batch axis"
        )
    if mask is not None:
        _check_mask(mask, (batch, heads, queries, k.shape[2]), q)
    return _attend(q, k, v, mask, p, causal, scale)


@planned(plain_filled)
def filled_attention(
    q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None, p: float, causal: bool, scale: float,
    fill: float,
) -> Tensor:  # fmt: skip
    """Attention as it is written out with `masked_fill`, for `accelerate`'s rule.

    Where the bias is +∞ the score is replaced by `fill`, however large it was, and passes on no
    gradient. A query whose scores are all -∞ gets NaN. The shapes are `dot_product_attention`'s.
    """
    return _attend(q, k, v, bias, p, causal, scale, True, fill)
