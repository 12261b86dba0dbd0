"""Fetches a graph's weights, buffers and dropout rates for a call, if its guard holds."""

import itertools
import operator
from typing import Any

from torch import Tensor

from tsfast.backends.signature import signature_of
from tsfast.rewrite.capture.guard import Guard, first_broken
from tsfast.rewrite.capture.slots import Slot


def _signature(tensors: list[Tensor]) -> Any:
    described = signature_of(tensors)
    if described is None:  # on a device that the kernels do not know
        return [(x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in tensors]
    return described[0]


class Inputs:
    """Tensors that were one object must be so again, and distinct ones must stay distinct.

    Args:
        slots: for each input after the arguments, all the slots that hold it.
        held: for each argument, the slots that hold it too.
    """

    def __init__(
        self, guard: Guard, slots: list[list[Slot]], arguments: list[Tensor], held: list[list[Slot]]
    ) -> None:
        self.guard, self.slots = guard, [group[0].place() for group in slots]
        self._reads = [[getattr(x, f) for x in self.slots] for f in ("read", "holder", "key")]
        self._is_tensor = [isinstance(group[0].value, Tensor) for group in slots]
        tensors = [group[0].value for group in itertools.compress(slots, self._is_tensor)]
        self._signature, self._distinct = _signature(tensors), len({*map(id, tensors + arguments)})
        self.holds_an_argument = any(held)
        others = [*(group[1:] for group in slots), *held]
        self._tied = [(i, slot.place()) for i, group in enumerate(others) for slot in group]

    def __call__(self, arguments: list[Tensor], reads_layouts: bool = True) -> list[Any] | None:
        """torch counts a read of the layouts as a possible write, which a frozen model avoids."""
        if not self.guard.holds():
            return None
        values = [*map(operator.call, *self._reads)]
        tensors, given = [*itertools.compress(values, self._is_tensor)], values + arguments
        if self._tied and any(slot.now() is not given[i] for i, slot in self._tied):
            return None
        is_shared_as_before = len({*map(id, tensors + arguments)}) == self._distinct
        is_laid_out = not reads_layouts or _signature(tensors) == self._signature
        return values if is_shared_as_before and is_laid_out else None

    def culprit(self) -> str:
        """For a report: what has changed, when the call is not served."""
        name = first_broken(self.guard.facts)
        return "one of its tensors" if name is None else f"`{name}`"
