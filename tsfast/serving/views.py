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
    """Tensors of one shape that have the same place are the same."""
    return x.untyped_storage(), x.storage_offset(), x.stride(), x.dtype


def _dense_count(x: Tensor) -> Any:
    """Its distinct elements, if they have no gaps between them; otherwise 0."""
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
    return [
        x.as_strided(sizes or [1], [s[i] for s in strides] or [1]) for i, x in enumerate(tensors)
    ]


def same_view(view: Tensor, whole: Tensor, other: Tensor) -> Tensor | None:
    """The elements of `other` at the positions that `view` takes of `whole`.

    `view` and `whole` share a storage, and `other` has the shape of `whole`. Returns None if the
    view reaches outside `whole`, or if no strides give those elements.
    """
    whole, other = merged_axes(whole, other)

    def position(distance: Any) -> list[int] | None:
        indices = []
        for stride in whole.stride():
            index, distance = divided(distance, stride)
            indices.append(index)
        return indices if not distance and all(map(is_never_negative, indices)) else None

    def distance_in_other(indices: list[int]) -> int:
        return sum(map(operator.mul, indices, other.stride()))

    if view.dtype != whole.dtype or 0 in whole.stride():
        return None
    first = position(view.storage_offset() - whole.storage_offset())
    if first is None:
        return None
    last, strides = first, []
    for size, stride in zip(view.shape, view.stride(), strict=True):
        if (step := position(stride if size != 1 else 0)) is None:
            return None
        last = [index + (size - 1) * more for index, more in zip(last, step, strict=True)]
        strides.append(distance_in_other(step))
    if not all(
        is_never_negative(n - 1 - index) for index, n in zip(last, whole.shape, strict=True)
    ):
        return None
    return other.as_strided(view.shape, strides, other.storage_offset() + distance_in_other(first))
