"""A whole post-norm Transformer layer as one C++ call, for inference on small batches."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as global_hooks

from tsfast.backends import native, select
from tsfast.backends.native import is_plain
from tsfast.ops.attention import SelfAttention, fits_one_kernel
from tsfast.ops.feed_forward import ACTIVATIONS, FeedForward
from tsfast.ops.fourier import FourierMix
from tsfast.ops.primitive import is_traced
from tsfast.ops.residual import ResidualBatchNorm, ResidualNorm
from tsfast.reference.precision import autocasting

# Beyond these the calls are a small part of the time, and the BLAS has the faster products.
_MOST_VALUES, _WIDEST = 1 << 14, 256
_NORMS: dict[type, tuple[str, ...]] = {
    ResidualNorm: (),
    ResidualBatchNorm: ("running_mean", "running_var"),
}


def _is_stock(layer: nn.Module, kind: type) -> bool:
    """Whether calling the layer would run its class's evaluation code and nothing else."""
    own = layer.__dict__
    changed = own["training"] or own["_forward_hooks"] or own["_forward_pre_hooks"]
    return type(layer) is kind and not changed and "forward" not in own


def _weights(layer: nn.Module, shape: tuple[int, ...], *buffers: str) -> list[Any]:
    """Its weight, bias and buffers, with None for any that the kernel cannot take."""
    weight, bias = layer._parameters.get("weight"), layer._parameters.get("bias")
    vectors = [
        x if is_plain(x, shape[:1], None) else None
        for x in (bias, *map(layer._buffers.get, buffers))
    ]
    return [weight if is_plain(weight, shape, None) else None, *vectors]


def _linears(layer: Any, **shapes: tuple[int, int]) -> list[Any]:
    found: list[Any] = []
    for name, shape in shapes.items():
        linear = layer._modules[name]
        found += _weights(linear, shape) if _is_stock(linear, nn.Linear) else [None]
    return found


def _norm(layer: nn.Module, dim: int) -> list[Any]:
    stock = type(layer) in _NORMS and _is_stock(layer, type(layer))
    return _weights(layer, (dim,), *_NORMS[type(layer)]) if stock else [None]


def encoder_layer_at_once(
    x: Tensor, mixer: Any, first_norm: Any, feed_forward: Any, second_norm: Any
) -> Tensor | None:
    """`second_norm(h, feed_forward(h))` with `h = first_norm(x, mixer(x))`.

    Returns None where the parts must run one by one: with gradients, on a large input, under a
    tracer, or if a part was replaced, hooked or left in training mode.
    """
    if torch.is_grad_enabled() or is_traced() or not is_plain(x, ("batch", "tokens", "dim"), None):
        return None
    batch, tokens, dim = x.shape
    small = 0 < batch * tokens * dim <= _MOST_VALUES and dim <= _WIDEST
    hooked = global_hooks._global_forward_hooks or global_hooks._global_forward_pre_hooks
    if not small or hooked or x.is_neg() or autocasting(x) or select(x) != "cpu":
        return None
    attention, heads = [], 0
    if _is_stock(mixer, SelfAttention) and fits_one_kernel("cpu", batch, tokens, dim, mixer.heads):
        attention, heads = _linears(mixer, qkv=(3 * dim, dim), out=(dim, dim)), mixer.heads
    elif not _is_stock(mixer, FourierMix):
        return None
    if not _is_stock(feed_forward, FeedForward):
        return None
    hidden = getattr(feed_forward._modules["up"], "out_features", 0)
    perceptron = _linears(feed_forward, up=(hidden, dim), down=(dim, hidden))
    weights = attention, _norm(first_norm, dim), perceptron, _norm(second_norm, dim)
    if any(weight is None for part in weights for weight in part):
        return None
    y = torch.empty_like(x, memory_format=torch.contiguous_format)
    activation = ACTIVATIONS.index(feed_forward.activation)
    run = native.cpu_kernels()["encoder_layer_forward"]
    run(x, *weights, heads, activation, first_norm.eps, second_norm.eps, y)
    return y
