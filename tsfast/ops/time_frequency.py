"""What follows the kernel in TFDNet's encoder: a feed-forward over bins, and the inverse STFT."""

from typing import Any

import torch
from torch import Tensor

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.bins import check_kernel
from tsfast.ops.core import checks
from tsfast.ops.core.layout import as_complex, as_pairs, time_last
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Addend, Layout, Seed, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.ops.stft import check_invertible, check_spectrogram, hop_for
from tsfast.reference.precision import widen


def _definition(
    spec: Tensor, weight: Tensor, bias: Tensor, n_fft: int, length: int, hop: int, p: Any,
    gain: Tensor | None, total: Tensor | None,
) -> Tensor:  # fmt: skip
    spec, weight, bias = map(as_complex, (spec, weight, bias))
    return reference.frequency_feed_forward(spec, weight, bias, n_fft, length, hop, p, gain, total)


@primitive(_definition)
def frequency_feed_forward_primitive(
    spec: Tensor, weight: Tensor, bias: Tensor, gain: Tensor | None, seed: Seed,
    total: Addend[Tensor | None], n_fft: int, hop: int, length: int, p: float,
    dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    return time_last(spec, spec.shape[0], length, spec.shape[1], dtype)


@planned(reference.frequency_feed_forward)
def frequency_feed_forward(
    spec: Tensor,
    weight: Tensor,
    bias: Tensor,
    n_fft: int,
    length: int,
    hop: int | None = None,
    p: float = 0.0,
    gain: Tensor | None = None,
    total: Tensor | None = None,
) -> Tensor:
    """`total + gain · dropout(istft(spec + tanh(weightᵀ · spec + bias)), p)`.

    Takes complex spec `[B, C, M, N]`, weight `[M, M]` and bias `[M, 1]`, a scalar gain, and total
    `[B, length, C]`. The tanh acts on the real and imaginary parts separately.
    """
    hop = hop_for(n_fft, hop)
    check_spectrogram(spec, n_fft)
    check_invertible(spec.shape[3], length, n_fft, hop)
    check_kernel("weight", weight, ("bins", "bins"), spec)
    checks.complex_("bias", bias, [spec.shape[2], 1], spec)
    checks.fraction("p", p)
    gain, total = widen(gain), widen(total)
    checks.optional("gain", gain, [], spec)
    checks.optional("total", total, [spec.shape[0], length, spec.shape[1]], spec)
    pairs = map(as_pairs, (spec, weight, bias))
    rest = gain, draw_seed(spec, p), total, n_fft, hop, length, p, torch.float32
    return frequency_feed_forward_primitive(select(spec), *pairs, *rest)
