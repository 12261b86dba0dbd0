"""A call's signature: everything about its arguments but the values in its tensors.

For a tensor that is its shape, strides, dtype, device, alignment and whether it needs a gradient.
Numbers, strings and None count by value, also within tuples, lists and dictionaries.
"""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.backends import native
from tsfast.runtime.recorder import ALIGNMENT

Described = tuple[Hashable, list[Tensor]]


def _describe(value: Any, tensors: list[Tensor]) -> Hashable:
    kind = type(value)
    if kind in (Tensor, nn.Parameter):
        on_device = value.is_cpu or value.is_cuda
        if not on_device or value.layout != torch.strided or value.is_neg() or value.is_conj():
            raise TypeError
        if not (address := value.data_ptr()) and value.numel():
            raise TypeError
        tensors.append(value)
        memory = value.stride(), value.dtype, value.device, address % ALIGNMENT
        return value.shape, memory, value.requires_grad
    if kind in (tuple, list):
        return kind, *[_describe(item, tensors) for item in value]
    if kind is dict:
        return kind, *[(name, _describe(item, tensors)) for name, item in value.items()]
    if kind in (int, float, bool, str, type(None)):
        return repr(value)
    raise TypeError


def signature_in_python(*values: Any) -> Described | None:
    """The signature of the values and the tensors among them, or None if one is of another kind."""
    tensors: list[Tensor] = []
    try:
        return _describe(values, tensors), tensors
    except (TypeError, RuntimeError):  # the latter from a tensor without memory
        return None


signature_of: Callable[..., Described | None] = native.signature_of or signature_in_python
