"""Arithmetic on the strides of a plan's tensors.

A tensor that depends on the request is on the meta device: it has a layout and no memory. Every
other tensor is a constant with its values.
"""

import operator

from torch import Tensor


def varies(x: Tensor) -> bool:
    return x.is_meta


def memory_order(x: Tensor) -> list[int]:
    """The axes, outermost first."""
    return sorted(range(x.dim()), key=x.stride, reverse=True)


def is_dense(x: Tensor) -> bool:
    return x.permute(memory_order(x)).is_contiguous()


def fills_its_storage(x: Tensor) -> bool:
    return x.nbytes == x.untyped_storage().nbytes() and is_dense(x)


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
        if size > 1 and sizes and strides[-1] == [size * stride for stride in own]:
            sizes[-1], strides[-1] = sizes[-1] * size, own
        elif size > 1:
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

    def position(distance: int) -> list[int] | None:
        indices = []
        for stride in whole.stride():
            index, distance = divmod(distance, stride)
            indices.append(index)
        return None if distance else indices

    def distance_in_other(indices: list[int]) -> int:
        return sum(map(operator.mul, indices, other.stride()))

    if view.dtype != whole.dtype or 0 in whole.stride():
        return None
    first = position(int(view.storage_offset() - whole.storage_offset()))
    if first is None or first[0] < 0:
        return None
    last, strides = first, []
    for size, stride in zip(view.shape, view.stride(), strict=True):
        if (step := position(stride if size > 1 else 0)) is None:
            return None
        last = [index + (size - 1) * more for index, more in zip(last, step, strict=True)]
        strides.append(distance_in_other(step))
    if any(map(operator.ge, last, whole.shape)):
        return None
    return other.as_strided(view.shape, strides, other.storage_offset() + distance_in_other(first))
