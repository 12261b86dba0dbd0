"""Records what a call allocates and launches, so that replay.py can do the same on other tensors.

A call is recorded on stand-ins: blank tensors that lie in memory as the real ones do. Kernels are
noted and not run, and nothing random is drawn. Each block of memory is a numbered *slot*. A view
takes no step, since a step knows where in a slot each of its tensors lies.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.backends.signature import ALIGNMENT, leaves, map_leaves
from tsfast.host import private
from tsfast.host.private import storage_key

aten = torch.ops.aten

DRAWS: dict[Any, Callable[..., Tensor]] = {
    aten.randint.default: torch.randint,
    aten.randn.default: torch.randn,
}
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_RESTRIDING = {"squeeze_", "unsqueeze_", "transpose_", "t_", "detach_", "as_strided_"}
_SMALLEST_UNWRITTEN = 1 << 18  # bytes


class Unrecordable(Exception):
    """The call is more than a fixed sequence of steps. The message says why."""


def blank(fresh: Tensor) -> Tensor:
    """Zeroes a stand-in, which may serve as an index or in a GPU kernel's trial.

    A large real or complex one on a CPU is left unwritten, so that its pages are never mapped.
    """
    is_large = fresh.nbytes >= _SMALLEST_UNWRITTEN
    is_no_index = fresh.is_floating_point() or fresh.is_complex()
    return fresh if is_large and fresh.is_cpu and is_no_index else fresh.zero_()


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    misalignment: int  # in bytes

    @classmethod
    def of(cls, x: Tensor) -> "Layout":
        return cls(tuple(x.shape), x.stride(), x.dtype, x.device, x.data_ptr() % ALIGNMENT)

    @property
    def nbytes(self) -> int:
        """From the first element to the end of the last."""
        last = sum((n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True))
        return (last + 1) * self.dtype.itemsize if math.prod(self.shape) else 0

    def stand_in(self) -> Tensor:
        offset, count = (n // self.dtype.itemsize for n in (self.misalignment, self.nbytes))
        memory = blank(torch.empty(offset + count, dtype=self.dtype, device=self.device))
        return memory.as_strided(self.shape, self.strides, offset).detach()


@dataclass(frozen=True)
class View:
    """A tensor that starts `offset` bytes after the first element of a slot."""

    slot: int
    offset: int
    layout: Layout
    conjugate: bool = False


@dataclass(frozen=True)
class Whole:
    """A slot's own tensor, whatever its layout."""

    slot: int


@dataclass(frozen=True)
class Address:
    """A view's pointer, as an integer."""

    slot: int
    offset: int


@dataclass(frozen=True)
class Fresh:
    """An argument that `function()` gives anew for each replay, such as the current stream."""

    function: Callable[[], Any]


@dataclass
class Step:
    """`function(*args, **kwargs)`, or an allocation if there is no function.

    `results` holds the slot of each new tensor that it returns, and None for anything else.
    """

    function: Callable[..., Any] | None
    args: Sequence[Any] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    results: Any = None


class Tape(private.OwnMode):
    """While it is active, it records. The first slots are the inputs.

    `layouts` are those in which a replay will get the first inputs, where they differ.
    """

    def __init__(self, inputs: Sequence[Tensor], layouts: Sequence[Layout] = ()) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.slots: list[View] = []
        self.tensors: list[Tensor] = []
        self.draws: list[int] = []  # the slots of random numbers
        self.kernels = 0
        self.recycles = False  # whether large allocations go to the C++ kernels' recycler
        self.conditions: list[Callable[[], bool]] = []  # what must still hold for a replay
        self.foreign: set[int] = set()  # storages that a step must not read
        self._origins: dict[int, tuple[int, int]] = {}  # by storage: slot, bytes before its start
        self._paused = False
        self.input_count = len(inputs)
        for x in inputs:
            self._new_slot(x)
        self.slots[: len(layouts)] = [View(i, 0, layout) for i, layout in enumerate(layouts)]

    def _new_slot(self, x: Tensor) -> int:
        slot = len(self.slots)
        self._origins[storage_key(x)] = slot, int(x.storage_offset()) * x.itemsize
        self.slots.append(View(slot, 0, Layout.of(x), x.is_conj()))
        self.tensors.append(x)
        return slot

    def locate(self, x: Tensor) -> View | Tensor:
        """Where x lies; or x itself, if it is a constant such as a kept table."""
        if (origin := self._origins.get(storage_key(x))) is None:
            if x.numel() and (x.requires_grad or storage_key(x) in self.foreign):
                raise Unrecordable("it reads a tensor that is not among its arguments")
            return x.detach()
        if x.is_neg():
            raise Unrecordable("it reads a lazily negated view")
        offset = int(x.storage_offset()) * x.itemsize - origin[1]
        return View(origin[0], offset, Layout.of(x), x.is_conj())

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        was, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = was

    def add_kernel(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        """Notes a launch, whose results are among its arguments."""
        self.steps.append(Step(function, *map_leaves((args, kwargs), Tensor, self.locate)))
        self.kernels += 1

    def add_by_address(self, function: Callable[..., Any], *args: Any) -> None:
        """The same for a launcher that takes pointers, so that a replay builds no views."""

        def address(x: Tensor) -> Any:
            view = self.locate(x)
            return Address(view.slot, view.offset) if isinstance(view, View) else x

        self.add_kernel(function, *map_leaves(args, Tensor, address))

    def add_native(self, kernel: Callable[..., None], *args: Any) -> None:
        """The same for a C++ kernel, whose sizes and strides are read now, once."""
        args = tuple(
            map_leaves(value, Tensor, Tensor.contiguous) if dense else value
            for value, dense in zip(args, native.dense_parameters(kernel), strict=True)
        )
        views = [self.locate(x) for x in leaves(args, Tensor) if x.numel()]
        offsets = [view.offset if isinstance(view, View) else 0 for view in views]
        bases = [Whole(view.slot) if isinstance(view, View) else view for view in views]
        self.add_kernel(native.bind(kernel, args, offsets), *bases)
        self.recycles = True

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if self._paused or op.is_view or name in _RESTRIDING:
            return self._unrecorded(op, args, kwargs)
        if name in _ALLOCATIONS:
            result = blank(op(*args, **kwargs))
            if result.numel():  # an empty one serves every replay, as a constant
                self.steps.append(Step(None, results=self._new_slot(result)))
            return result
        if op in DRAWS:
            return self._draw(op, args, kwargs)
        return self._operator(op, args, kwargs)

    def _unrecorded(self, op: Any, args: Any, kwargs: Any) -> Any:
        result = op(*args, **kwargs)
        if not self._paused and {*map(storage_key, leaves(result, Tensor))} - {
            storage_key(args[0])
        }:
            raise Unrecordable(f"{op} made a copy")
        return result

    def _draw(self, op: Any, args: Any, kwargs: Any) -> Tensor:
        usual = torch.int64 if op is aten.randint.default else None
        result = torch.zeros(args[-1], dtype=kwargs.get("dtype", usual), device=kwargs["device"])
        self.draws.append(self._new_slot(result))
        options = {"dtype": result.dtype, "device": result.device}
        self.steps.append(Step(DRAWS[op], args, options, self.draws[-1]))
        return result

    def _operator(self, op: Any, args: Any, kwargs: Any) -> Any:
        self._check(op, args, kwargs)
        read = {storage_key(x) for x in leaves((args, kwargs), Tensor)}
        located, named = map_leaves((args, kwargs), Tensor, self.locate)
        result = op(*args, **kwargs)
        if leaves(result, int | float | complex):
            raise Unrecordable(f"it reads a tensor's values, by {op}")
        results = map_leaves(
            result, Tensor, lambda x: None if storage_key(x) in read else self._new_slot(x)
        )
        if op is not aten._unsafe_view.default:
            self.steps.append(Step(private.bare_operator(op), located, named, results))
        return result

    def _check(self, op: Any, args: Any, kwargs: Any) -> None:
        tags = torch.Tag
        if {tags.nondeterministic_seeded, tags.dynamic_output_shape, tags.inplace_view} & {
            *op.tags
        }:
            raise Unrecordable(f"{op} is random, or changes sizes")
        for written in leaves(private.written_by(op, args, kwargs), Tensor):
            view = self.locate(written)
            if not isinstance(view, View) or view.slot < self.input_count:
                raise Unrecordable(f"{op} changes an argument or a constant")


def current() -> Tape | None:
    """The tape that is recording in this thread."""
    mode = private.own_mode() if private.dispatch_modes() else None
    return mode if isinstance(mode, Tape) and not mode._paused else None


def require(condition: Callable[[], bool]) -> None:
    """Lets what is being recorded, if anything, be replayed only while the condition holds."""
    if (tape := current()) and condition not in tape.conditions:
        tape.conditions.append(condition)


def paused() -> contextlib.AbstractContextManager[None]:
    """For work that belongs to no replay, such as building a table or timing a kernel."""
    tape = current()
    return tape.paused() if tape else contextlib.nullcontext()
