"""Records one forward pass as steps on tensors. Whatever depends on the weights alone is computed
on the way, and so folded; a view is no step, since a step knows its tensors' strides."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tsfast.host.private import DispatchMode, schema_of, storage_key, tree_leaves, tree_map_only

_MOST_BYTES = 48 << 20  # of all of a pass's values. Past this, Python's share of the time is small
_LEAVING_TORCH = {"tolist", "numpy", "data_ptr", "__array__", "__dlpack__", "untyped_storage"}
_READING_SHAPES = re.compile(r"aten::(new_(empty|zeros|ones|full)|(zeros|ones|full)_like)")
_RESHAPING = {"squeeze_", "unsqueeze_", "transpose_", "t_", "detach_"}


class Unplannable(Exception):
    """The pass is no fixed sequence of steps."""


@dataclasses.dataclass(eq=False)
class Step:
    """`function(*args, **kwargs)`, an operator of torch's or the name of a C++ kernel."""

    function: Any
    args: Sequence[Any]
    written: Sequence[Tensor]  # those of the arguments that it writes
    kwargs: dict[str, Any] = dataclasses.field(default_factory=dict)
    results: Sequence[Tensor | None] = ()  # the new tensors among those that an operator returns

    def tensors(self) -> list[Tensor]:
        return tensors_in((self.args, self.kwargs, self.results))


def tensors_in(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


class Recording(DispatchMode):
    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.varying: dict[int, Tensor] = {}  # by storage: what changes from request to request
        self.folded = 0
        self.refusal: str | None = None
        self._made: dict[int, Tensor] = {}  # constants that no step has read yet
        self._bytes = 0
        self.vary(*inputs)

    def vary(self, *tensors: Tensor) -> None:
        for x in tensors:
            self.varying[storage_key(x)] = x

    def varies(self, x: Tensor) -> bool:
        return storage_key(x) in self.varying

    def refuse(self, why: str) -> None:
        self.refusal = why  # in case the model catches the exception
        raise Unplannable(why)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, schema = kwargs or {}, schema_of(op)
        read = tensors_in((args, kwargs))
        if any(x.layout != torch.strided or x.is_quantized or not x.is_cpu for x in read):
            self.refuse(f"{op} takes a tensor that is not an ordinary one on the CPU")
        if schema.name.removeprefix("aten::") in _RESHAPING:
            return op(*args, **kwargs)
        given = dict(zip((a.name for a in schema.arguments), args, strict=False)) | kwargs
        changed = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
        written = tensors_in([given.get(name) for name in changed])
        reads_values = not _READING_SHAPES.fullmatch(schema.name)
        varies = (reads_values and any(map(self.varies, read))) or _is_random(op, given)
        if varies:
            self._check(op, read)
        for x in written:
            self._prepare_write(x, varies)
        result = op(*args, **kwargs)
        old = set(map(storage_key, read))
        new = [None if storage_key(x) in old else x.detach() for x in tensors_in(result)]
        fresh = [x for x in new if x is not None]
        if op is torch.ops.aten.lift_fresh.default:
            fresh = [result]
        if not varies:
            self._made |= {storage_key(x): x for x in fresh}
            self.folded += bool(fresh)
            self._bytes -= sum(x.nbytes for x in fresh)  # what it spares a request is worth as much
        elif fresh or written:
            args, kwargs, written = tree_map_only(Tensor, Tensor.detach, (args, kwargs, written))
            self.steps.append(Step(op, args, written, kwargs, new))
            self.vary(*fresh)
            for key in old:
                self._made.pop(key, None)
            self._bytes += sum(x.nbytes for x in fresh)
            if self._bytes > _MOST_BYTES:
                self.refuse("a request this large gains nothing from a plan")
        elif any(not isinstance(x, Tensor | None) for x in tree_leaves(result)):
            self.refuse(f"it reads a tensor's values in Python, by {op}")
        return result

    def _check(self, op: Any, read: list[Tensor]) -> None:
        gathers = op is torch.ops.aten.index.Tensor and all(x.itemsize > 1 for x in read[1:])
        if torch.Tag.dynamic_output_shape in op.tags and not gathers:
            self.refuse(f"the size of the result of {op} depends on the values")
        if torch.Tag.inplace_view in op.tags or any(x.is_neg() for x in read):
            self.refuse(f"{op} changes how a tensor lies in memory")

    def _prepare_write(self, x: Tensor, varies: bool) -> None:
        if self.varies(x):
            return
        if storage_key(x) not in self._made:
            self.refuse("it changes its own state, or a constant after using it")
        if varies:  # such as zeros that are filled bit by bit: each request needs its own
            whole = x.new_empty(0).set_(x.untyped_storage())
            self.vary(whole)
            self.steps.append(Step(torch.ops.aten.copy_.default, (whole, whole.clone()), [whole]))


def _is_random(op: Any, arguments: dict[str, Any]) -> bool:
    never_drops = "attention" in str(op) and not arguments.get("dropout_p")
    return torch.Tag.nondeterministic_seeded in op.tags and not never_drops


class _Escapes(TorchFunctionMode):
    """Notices the ways out of a tensor that no operator shows."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self.recording = recording

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        listed = [x for x in args if name.endswith("tensor") and isinstance(x, list | tuple)]
        if any(map(self.recording.varies, tensors_in(args if name in _LEAVING_TORCH else listed))):
            self.recording.refuse(f"it reads a tensor's values in Python, by {name}")
        return func(*args, **(kwargs or {}))


def record(forward: Callable[[], Any], inputs: Sequence[Tensor]) -> tuple[Recording, Any]:
    """The steps that lead from `inputs` to what `forward` returns, and that result."""
    recording = Recording(inputs)
    with _Escapes(recording), recording:
        result = forward()
    if recording.refusal:
        raise Unplannable(recording.refusal)
    return recording, result
