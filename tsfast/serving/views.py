"""Arithmetic on the strides of a plan's tensors.

A tensor that depends on the request is on the meta device: it has a layout and no memory. Every
other tensor is a constant with its values. Sizes may be symbols, for which `size > 1` would leave a
guard, and `size != 1` leaves none.
"""

import operator
from typing import Any

from torch import Tensor

from tsfast.serving.hidden import extent, memory_order
from tsfast.serving.symbols import divided, is_never_negative


def varies(x: Tensor) -> bool:
    return x.is_meta


def place_of(x: Tensor) -> tuple[Any, ...]:
    """Tensors that have the same place are the same view of the same storage."""
    strides = [stride if n != 1 else 0 for n, stride in zip(x.shape, x.stride(), strict=True)]
    return x.untyped_storage(), x.dtype, x.storage_offset(), *x.shape, *strides


def has_rows(x: Tensor) -> bool:
    """Whether its last axis is contiguous."""
    return x.stride(-1) == 1 or x.shape[-1] == 1


def _dense_count(x: Tensor) -> Any:
    """The number of its distinct elements, or 0 if there are gaps between them."""
    count = 1
    for axis in reversed(memory_order(x)):
        size, stride = x.size(axis), x.stride(axis)
        count *= 1 if size == 1 or stride == 0 else size if stride == count else 0
    return count


def is_dense(x: Tensor) -> bool:
    return _dense_count(x) == x.numel()


def fills_its_storage(x: Tensor) -> bool:
    return _dense_count(x) * x.itemsize == extent(x)


def unexpanded(x: Tensor) -> Tensor:
    """With a size of 1 for each axis that only repeats values."""
    sizes = [n if stride else 1 for n, stride in zip(x.shape, x.stride(), strict=True)]
    return x.as_strided(sizes, x.stride())


def merged_axes(*tensors: Tensor) -> list[Tensor]:
    """Views of tensors of one shape with as few axes as possible, in the first one's order."""
    sizes: list[int] = []
    strides: list[list[int]] = []
    for axis in memory_order(tensors[0]):
        size, own = tensors[0].shape[axis], [x.stride(axis) for x in tensors]
        if size != 1 and sizes and strides[-1] == [size * stride for stride in own]:
            sizes[-1], strides[-1] = sizes[-1] * size, own
        elif size != 1:
            sizes.append(size)
            strides.append(own)
    each = zip(*strides or [[1] * len(tensors)], strict=True)
    return [x.as_strided(sizes or [1], own) for x, own in zip(tensors, each, strict=True)]


def same_view(view: Tensor, whole: Tensor, other: Tensor) -> Tensor | None:
    """The elements of `other` at the positions that `view` takes of `whole`.

    `view` and `whole` share a storage, and `other` has the shape of `whole`. Returns None if the
    view reaches outside `whole`, or if no strides give those elements.
    """
    whole, other = merged_axes(whole, other)
    if view.dtype != whole.dtype or 0 in whole.stride():
        return None
    # The view's offset and strides are split into steps along each axis of `whole` in turn.
    rests: Any = [view.storage_offset() - whole.storage_offset()]
    rests += [stride if n != 1 else 0 for n, stride in zip(view.shape, view.stride(), strict=True)]
    counts, layout = [1, *(n - 1 for n in view.shape)], [other.storage_offset(), *[0] * view.dim()]
    for size, stride, other_stride in zip(whole.shape, whole.stride(), other.stride(), strict=True):
        steps, rests = zip(*[divided(rest, stride) for rest in rests], strict=True)
        last_index = sum(map(operator.mul, steps, counts))
        if not all(map(is_never_negative, (*steps, size - 1 - last_index))):
            return None
        layout = [x + step * other_stride for x, step in zip(layout, steps, strict=True)]
    return None if any(rests) else other.as_strided(view.shape, layout[1:], layout[0])
