"""Records what a call allocates and launches, so that replay.py can do the same on other tensors.

The call runs on placeholders: blank tensors that lie in memory as the real ones do. Kernels are
noted and not run, and nothing random is drawn.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tag, Tensor

from tsfast.host import private
from tsfast.host.private import storage_key
from tsfast.runtime.program import Program, new_among
from tsfast.runtime.trees import leaves, map_leaves

aten = torch.ops.aten

ALIGNMENT = 16  # bytes; Triton compiles a variant for pointers that are multiples of it
DRAWS: dict[Any, Any] = {aten.randint.default: torch.randint, aten.randn.default: torch.randn}
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_RESTRIDING = {"squeeze_", "unsqueeze_", "transpose_", "t_", "detach_", "as_strided_"}
_ABOUT_DTYPES = {"promote_types", "result_type", "can_cast"}
_UNREPEATABLE = {Tag.nondeterministic_seeded, Tag.dynamic_output_shape, Tag.inplace_view}
_SMALLEST_UNWRITTEN = 1 << 18  # bytes


class Unrecordable(Exception):
    """The call is more than a fixed sequence of steps. The message says why."""


def blank(fresh: Tensor) -> Tensor:
    """Zeroes a placeholder, which may serve as an index or in a GPU kernel's trial.

    A large real or complex one on a CPU is left unwritten, so that its pages are never mapped.
    """
    is_large = fresh.nbytes >= _SMALLEST_UNWRITTEN
    is_no_index = fresh.is_floating_point() or fresh.is_complex()
    return fresh if is_large and fresh.is_cpu and is_no_index else fresh.zero_()


def placeholder(x: Tensor) -> Tensor:
    """A blank tensor with x's shape, strides, dtype, device and alignment."""
    offset = x.data_ptr() % ALIGNMENT // x.itemsize
    memory = blank(x.new_empty(offset + span_of(x)))
    return memory.as_strided(x.shape, x.stride(), offset).detach()


def span_of(x: Tensor) -> int:
    """The elements of its storage from x's first to its last."""
    last = sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
    return last + 1 if x.numel() else 0


@dataclass(frozen=True)
class Whole:
    """An argument that is a variable's own tensor, in whatever layout the replay holds it."""

    number: int


@dataclass(frozen=True)
class Address:
    """An argument that is a pointer, `offset` bytes after the first element of a variable."""

    number: int
    offset: int


@dataclass(frozen=True)
class Fresh:
    """An argument that `function()` gives anew for each replay, such as the current stream."""

    function: Callable[[], Any]


class Recorder(private.OwnMode):
    """While it is active, it adds to its `program`. A step without a function is an allocation.

    Attributes:
        tensors: the placeholder of each variable.
        draws: the numbers of the variables that hold random numbers.
        settings: the function that reads each setting which was used, with its value.
        foreign: the keys of storages that no step may read.
        recycles: whether a replay's large allocations go to the recycler.
        gpu: the index of the CUDA device that must be current during a replay.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.program, self.tensors = Program(inputs), list(inputs)
        self.draws: list[int] = []
        self.settings: dict[Callable[[], bool], bool] = {}
        self.foreign: set[int] = set()
        self.kernels, self.recycles = 0, False
        self.gpu = next((x.device.index for x in inputs if x.is_cuda), None)

    def checked(self, x: Tensor) -> Tensor:
        """x, if a replay can read it."""
        is_constant = self.program.number(x) is None
        if is_constant and x.numel() and (x.requires_grad or storage_key(x) in self.foreign):
            raise Unrecordable("it reads a tensor that is not among its arguments")
        if x.is_neg() and not is_constant:
            raise Unrecordable("it reads a lazily negated view")
        return x

    def address(self, x: Tensor) -> Address | Tensor:
        """Where x begins; or x itself, if it is a constant."""
        if (number := self.program.number(self.checked(x))) is None:
            return x
        return Address(number, start_of(x) - start_of(self.program.variables[number]))

    def add_kernel(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        """Notes a launch, whose results are among its arguments."""
        for x in leaves((args, kwargs)):
            self.checked(x)
        self.program.add(function, args, kwargs)
        self.kernels += 1

    def add_by_address(self, function: Callable[..., Any], *args: Any) -> None:
        """The same for a launcher that takes pointers, so that a replay builds no views."""
        self.add_kernel(function, *map_leaves(args, Tensor, self.address))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if op.is_view or name in _RESTRIDING or name in _ABOUT_DTYPES:
            result = op(*args, **kwargs)
            if any(storage_key(x) != storage_key(args[0]) for x in leaves(result)):
                raise Unrecordable(f"{op} made a copy")
        elif name in _ALLOCATIONS:
            result = blank(op(*args, **kwargs))
            if result.numel():  # an empty one serves every replay, as a constant
                self._add(None, (), {}, result)
        elif op in DRAWS:
            dtype = kwargs.get("dtype", torch.int64 if op is aten.randint.default else None)
            result = torch.zeros(args[-1], dtype=dtype, device=kwargs["device"])
            self.draws.append(len(self.tensors))
            self._add(DRAWS[op], args, {"dtype": result.dtype, "device": result.device}, result)
        else:
            result = self._operator(op, args, kwargs)
        return result

    def _add(self, function: Any, args: Any, kwargs: Any, new: Any) -> None:
        self.program.add(function, args, kwargs, new)
        self.tensors += leaves(new)
        if len(self.tensors) != len(self.program.variables):
            raise Unrecordable(f"the results of {function} share their memory")

    def _operator(self, op: Any, args: Any, kwargs: Any) -> Any:
        if not _UNREPEATABLE.isdisjoint(op.tags):
            raise Unrecordable(f"{op} is random, or changes sizes")
        for written in leaves(private.written_by(op, args, kwargs)):
            number = self.program.number(written)
            if written.numel() and (number is None or number < len(self.program.inputs)):
                raise Unrecordable(f"{op} changes an argument or a constant")
        read = [*map(self.checked, leaves((args, kwargs)))]
        result = op(*args, **kwargs)
        if leaves(result, int | float | complex):
            raise Unrecordable(f"it reads a tensor's values, by {op}")
        if op is not aten._unsafe_view.default:  # `_op` skips the operator's Python wrapper
            self._add(getattr(op, "_op", op), args, kwargs, new_among(result, read))
        return result


def start_of(x: Tensor) -> int:
    """The bytes of its storage that lie before x."""
    return int(x.storage_offset()) * x.itemsize


def current() -> Recorder | None:
    """The recorder that is active in this thread."""
    mode = private.own_mode() if private.dispatch_modes() else None
    return mode if isinstance(mode, Recorder) else None


def read_setting(read: Callable[[], bool]) -> bool:
    """Returns `read()`. What is being recorded, if anything, is replayed only under that value."""
    value = read()
    if recorder := current():
        recorder.settings[read] = value
    return value


def paused() -> contextlib.AbstractContextManager[None]:
    """For work that belongs to no replay, such as building a table or timing a kernel."""
    return private.without_own_modes() if current() else contextlib.nullcontext()
