"""Fetches a graph's weights, buffers and dropout rates for a call, if all else is as it was."""

import itertools
import operator
from typing import Any

from torch import Tensor

from tsfast.backends.signature import signature_of
from tsfast.rewrite.capture.guard import Places, QuickGuard
from tsfast.rewrite.capture.slots import Slot


def _signature(tensors: list[Tensor]) -> Any:
    described = signature_of(tensors)
    if described is None:  # on a device that the kernels do not know
        return [(x.shape, x.stride(), x.dtype, x.device, x.requires_grad) for x in tensors]
    return described[0]


class Inputs:
    """Args:
    slots: for each input, all that hold it. They must go on holding one tensor.
    held: for each argument, the slots that hold it too. The same goes for them.
    """

    def __init__(
        self,
        guard: QuickGuard,
        slots: list[list[Slot]],
        arguments: list[Tensor],
        held: list[list[Slot]],
    ) -> None:
        firsts = [group[0] for group in slots]
        self.guard, self.slots = guard, [Slot(x.holder, x.key, None, x.name) for x in firsts]
        self._places = Places(firsts)
        self._is_tensor = [isinstance(slot.value, Tensor) for slot in firsts]
        self._rates = [i for i, is_tensor in enumerate(self._is_tensor) if not is_tensor]
        tensors = [slot.value for slot in firsts if isinstance(slot.value, Tensor)]
        self._signature, self._distinct = _signature(tensors), len({*map(id, tensors + arguments)})
        self.holds_an_argument = any(held)
        others = [*(group[1:] for group in slots), *held]
        tied = [(i, slot) for i, group in enumerate(others) for slot in group]
        self._tied_to, self._tied = [i for i, _ in tied], Places([slot for _, slot in tied])

    def __call__(self, arguments: list[Tensor], reads_layouts: bool = True) -> list[Any] | None:
        """torch counts a read of the layouts as a possible write, which a frozen model avoids."""
        if not self.guard.holds():
            return None
        tensors = values = self._places.values()
        if self._rates:
            tensors = [*itertools.compress(values, self._is_tensor)]
            if not all(0 < values[i] < 1 for i in self._rates):
                return None
        if self._tied_to:
            firsts = map((values + arguments).__getitem__, self._tied_to)
            if not all(map(operator.is_, self._tied.values(), firsts)):
                return None
        is_shared_as_before = len({*map(id, tensors + arguments)}) == self._distinct
        is_laid_out = not reads_layouts or _signature(tensors) == self._signature
        return values if is_shared_as_before and is_laid_out else None

    def culprit(self) -> str:
        """For a report: what has changed, when the call is not served."""
        return self.guard.culprit() or "one of its tensors"
