"""A whole post-norm Transformer layer as one C++ call, for inference on small batches."""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import launcher, select
from tsfast.host.private import is_traced
from tsfast.ops.attention import SelfAttention, fits_one_kernel
from tsfast.ops.core import checks
from tsfast.ops.core.children import is_unmodified
from tsfast.ops.core.layout import dense_like
from tsfast.ops.feed_forward import ACTIVATIONS, FeedForward
from tsfast.ops.fourier import FourierMix
from tsfast.ops.residual import ResidualBatchNorm, ResidualNorm
from tsfast.reference.precision import autocasting

# Beyond these the calls are a small part of the time, and the BLAS has the faster matmuls.
_MOST_VALUES, _WIDEST = 1 << 14, 256


def _fused(layer: Any, *kinds: type) -> Any:
    return layer.fused() if is_unmodified(layer, *kinds) else None


def encoder_layers_at_once(x: Tensor, layers: Iterable[Sequence[Any]]) -> Tensor | None:
    """Layers of (mixer, first norm, feed-forward, second norm), each of which computes
    `second_norm(h, feed_forward(h))` with `h = first_norm(x, mixer(x))`.

    Each part says what its own fused call would take. Returns None where they must run one by one:
    with gradients or dropout, on a large input, under a tracer, or if a part is not unmodified.
    """
    if torch.is_grad_enabled() or is_traced():  # a capture would refuse a line that names C++ code
        return None
    if not checks.is_plain(x, ("batch", "tokens", "dim"), None):
        return None
    batch, tokens, dim = shape = x.shape
    small = 0 < batch * tokens * dim <= _MOST_VALUES and dim <= _WIDEST
    if not small or x.is_neg() or autocasting(x) or select(x) != "cpu":
        return None
    calls = [_arguments(shape, *parts) for parts in layers]
    if not calls or not all(calls):
        return None
    y, run = dense_like(x), launcher("cpu", "encoder", "encoder_layer_forward")
    try:
        for arguments in calls:
            run(x, *arguments, y)
            x = y  # the kernel has read all of x before it writes
    except ValueError:  # the weights do not fit x: the parts serve that, or raise a clear error
        return None
    return y


def _arguments(shape: Sequence[int], mixer: Any, first: Any, feed_forward: Any, second: Any) -> Any:
    mixing = _fused(mixer, SelfAttention) or (is_unmodified(mixer, FourierMix) and (0.0,))
    first = _fused(first, ResidualNorm, ResidualBatchNorm)
    second = _fused(second, ResidualNorm, ResidualBatchNorm)
    if not (mixing and first and second and (mlp := _fused(feed_forward, FeedForward))):
        return None
    (*attention, p), (*layers, activation, q) = mixing, mlp
    heads, (batch, tokens, dim) = mixer.heads if attention else 0, shape
    if p or q or first[-2] or second[-2]:
        return None
    if heads and not fits_one_kernel(batch, tokens, dim, heads):
        return None
    weights: Any = attention, first[:-2], layers, second[:-2]
    if not all(map(checks.is_plain, chain(*weights), repeat(None), repeat(None))):
        return None
    return *weights, heads, ACTIVATIONS.index(activation), first[-1], second[-1]
