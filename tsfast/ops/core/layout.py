"""Layouts that several ops allocate or read."""

import torch
from torch import Tensor

from tsfast.reference.precision import widen


def per_series(x: Tensor) -> Tensor:
    """An empty float32 `[B, 1, C]` tensor, for statistics."""
    batch, _, channels = x.shape
    return x.new_empty(batch, 1, channels, dtype=torch.float32)


def time_last(
    like: Tensor, batch: int, length: int, channels: int, dtype: torch.dtype | None = None
) -> Tensor:
    """An empty `[B, L, C]` tensor with time contiguous: what a layer over time reads."""
    strides = length * channels, 1, length
    return like.new_empty_strided((batch, length, channels), strides, dtype=dtype)


def as_pairs(x: Tensor) -> Tensor:
    """A complex tensor with a last axis of (re, im), as kernels and parameters hold it."""
    return torch.view_as_real(x.resolve_conj())


def as_complex(pairs: Tensor) -> Tensor:
    """Undoes `as_pairs`. Pairs at an odd offset, as in a flat buffer of weights, are copied.

    So is half precision, which becomes complex64.
    """
    pairs = widen(pairs)
    if torch.compiler.is_compiling() or pairs.storage_offset() % 2 or not pairs.is_contiguous():
        return torch.complex(pairs[..., 0], pairs[..., 1])
    return torch.view_as_complex(pairs)


def dense_like(x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An empty contiguous tensor. `x.new_empty(x.shape)` takes three times as long."""
    return torch.empty_like(x, dtype=dtype, memory_format=torch.contiguous_format)
