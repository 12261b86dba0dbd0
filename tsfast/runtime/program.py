"""A recorded call: steps over storages and strides.

A *variable* is a storage whose values differ from call to call. In a step, each view of a variable
is a tensor on the meta device, so it has a layout and holds no memory. Every other tensor is a
constant. Taking a view is no step, since a step knows where each of its tensors lies.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.host.private import storage_key, without_own_modes
from tsfast.runtime.trees import leaves, map_leaves


@dataclass(eq=False)
class Step:
    """`results = function(*args, **kwargs)`.

    Attributes:
        results: nested as the function returns them, with None for a tensor that is not new.
        written: the arguments that it writes to.
        is_pure: it raises no error, and so may be left out if nothing reads what it writes.
    """

    function: Any
    args: Sequence[Any] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    results: Any = None
    written: Sequence[Any] = ()
    is_pure: bool = False

    def reads(self) -> list[Tensor]:
        return leaves((self.args, self.kwargs))

    def writes(self) -> list[Tensor]:
        return leaves((self.written, self.results))


def view_on(storage: UntypedStorage, like: Tensor, start: int = 0) -> Tensor:
    """The view that `like` would be if its storage began at byte `start` of this one."""
    view = torch.empty(0, dtype=like.dtype, device=storage.device)
    view.set_(storage, like.storage_offset() + start // like.itemsize, like.shape, like.stride())
    return view.conj() if like.is_conj() else view


class Program:
    """Its methods take the real tensors of the call that is being recorded, and keep none."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        self.steps: list[Step] = []
        self.variables: list[Tensor] = []  # the first view of each, beginning with the inputs
        self._numbers = weakref.WeakKeyDictionary[UntypedStorage, int]()
        self.inputs = [*map(self.declare, inputs)]

    def number(self, x: Tensor) -> int | None:
        """That of the variable in which x lies, or None for a constant. x may be a step's own."""
        return self._numbers.get(x.untyped_storage())

    def declare(self, x: Tensor) -> Tensor:
        """Makes x's storage a variable, and returns x as a step holds it."""
        if self.number(x) is not None:
            return self.locate(x)
        real = x.untyped_storage()
        with without_own_modes():
            meta = UntypedStorage(real.nbytes(), device="meta")
            self._numbers[real] = self._numbers[meta] = len(self.variables)
            self.variables.append(view_on(meta, x))
        return self.variables[-1]

    def locate(self, x: Tensor) -> Tensor:
        """x as a step holds it."""
        number = self.number(x)
        with without_own_modes():
            if number is None:
                return x.detach()
            return view_on(self.variables[number].untyped_storage(), x)

    def add(
        self, function: Any, args: Any, kwargs: Any, results: Any = None, written: Any = ()
    ) -> None:
        """Appends a step. Each tensor among the `results` becomes a variable."""
        args, kwargs, written = map_leaves((args, kwargs, written), Tensor, self.locate)
        results = map_leaves(results, Tensor, self.declare)
        self.steps.append(Step(function, args, kwargs, results, written))


def new_among(results: Any, arguments: Sequence[Tensor]) -> Any:
    """An operator's results, with None in place of each view of an argument."""
    given = set(map(storage_key, arguments))
    return map_leaves(results, Tensor, lambda x: None if storage_key(x) in given else x)
