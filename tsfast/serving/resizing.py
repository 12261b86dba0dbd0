"""Copies a call, also at other sizes. A call is `(args, kwargs)`."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.rewrite.capture import structure
from tsfast.serving.hidden import is_symbolic
from tsfast.serving.symbols import Symbols


def tensors_of(call: Any) -> list[Tensor]:
    return structure.of_call(*call)[1]


def with_tensors(call: Any, tensors: Sequence[Tensor]) -> Any:
    """With these in the places of its distinct tensors."""
    layout = structure.flatten(call, given := list[Tensor]())
    new = dict(zip(map(id, structure.distinct(given)), tensors, strict=True))
    return structure.unflatten(layout, (new[id(x)] for x in given))


def copied(call: Any) -> Any:
    """For a pass that the caller did not ask for, which may change its arguments in place."""
    copies = [x.detach().requires_grad_(x.requires_grad).clone() for x in tensors_of(call)]
    return with_tensors(call, copies)


def resized(tensors: Sequence[Tensor], sizes: Sequence[int]) -> list[Tensor]:
    """Copies with these sizes, one tensor after the other. Their values repeat as needed."""
    rest, found = iter(sizes), []
    for x in (x.detach().clone() for x in tensors):
        for axis, old in enumerate(x.shape):
            x = x.index_select(axis, torch.arange(next(rest), device=x.device) % old)
        found.append(x)
    return found


def at_another_batch(call: Any) -> Any:
    """With one sample, or else with a number of them that is unlike its other sizes.

    None if its tensors have no batch axis in common.
    """
    tensors = tensors_of(call)
    if not all(x.numel() and x.dim() and len(x) == len(tensors[0]) for x in tensors):
        return None
    unlike = next(n for n in itertools.count(3, 2) if all(x.numel() % n for x in tensors))
    sizes = [n for x in tensors for n in (unlike if len(x) == 1 else 1, *x.shape[1:])]
    return with_tensors(call, resized(tensors, sizes))


def at_likely_sizes(call: Any, symbols: Symbols) -> list[Any]:
    """The code may take other paths for one sample, or by whether a patch divides the length."""
    found: dict[tuple[int, ...], None] = {}
    for batch, number in itertools.product((symbols.example[0], 1), symbols.free):
        size, values = symbols.example[number - 1], [0, *symbols.example]
        for length in size, max(size - 3, 2), 1 << size.bit_length() - 1:
            values[number], values[1] = length, batch
            found[tuple(x.at(values) if is_symbolic(x) else x for x in symbols.sizes)] = None
    return [with_tensors(call, resized(tensors_of(call), sizes)) for sizes in found]
