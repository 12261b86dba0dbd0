"""Records one pass through a graph as steps on tensors.

Whatever depends on the weights alone is computed on the way, and so folded. A view is no step,
since a step knows its tensors' strides. What depends on the request has no memory that could be
read, so each read of a value either reaches the recorder, and becomes a check, or raises.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host import private
from tsfast.host.private import schema_of, storage_key, tree_leaves, tree_map_only

_MOST_BYTES = 48 << 20  # of all of a pass's values. Past this, Python's share of the time is small
_READING_SHAPES = re.compile(r"aten::(new_(empty|zeros|ones|full)|(zeros|ones|full)_like)")


class Unplannable(Exception):
    """The pass is no fixed sequence of steps. The message completes "..., because"."""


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


@dataclasses.dataclass
class Check:
    """The steps are right for a request only if `operator(*tensors, *options)` gives `wanted`."""

    operator: Any
    tensors: list[Tensor]
    options: Sequence[Any]
    wanted: Any


def tensors_in(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


class _Hidden(Tensor):
    """Stands for a tensor that may change from request to request."""

    actual: Tensor
    __torch_function__ = private.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """One that a cache has kept beyond its recording is an ordinary tensor again."""
        return op(*_revealed(args), **_revealed(kwargs or {}))


def _hidden(x: Tensor) -> Tensor:
    stand_in = private.without_storage(_Hidden, x)
    stand_in.actual = x
    return stand_in


def _revealed(tree: Any) -> Any:
    return tree_map_only(_Hidden, lambda x: x.actual, tree)


class Recording(private.LightMode):
    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.checks: list[Check] = []
        self.varying: dict[int, Tensor] = {}  # by storage: what changes from request to request
        self.folded, self.is_random = 0, False
        self.computed: dict[int, Tensor] = {}  # the constants that are not the model's own
        self._unread: set[int] = set()  # those of them that no step has read yet
        self._bytes = 0
        self.vary(*inputs)

    def vary(self, *tensors: Tensor) -> None:
        for x in tensors:
            self.varying[storage_key(x)] = x

    def varies(self, x: Tensor) -> bool:
        return storage_key(x) in self.varying

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = {id(_revealed(x)): x for x in tensors_in((args, kwargs))}
        result = self._run(op, *_revealed((args, kwargs or {})))

        def shown(y: Tensor) -> Tensor:
            """Constants that the pass computes are hidden too, as it may yet write into them."""
            if id(y) in given and op is not torch.ops.aten.lift_fresh.default:
                return given[id(y)]
            return _hidden(y) if self.varies(y) or storage_key(y) in self.computed else y

        return tree_map_only(Tensor, shown, result)

    def _run(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        read, written = tensors_in((args, kwargs)), tensors_in(private.written_by(op, args, kwargs))
        is_random = _is_random(op, args, kwargs)
        reads_values = not _READING_SHAPES.fullmatch(schema_of(op).name)
        varies = is_random or (reads_values and any(map(self.varies, read)))
        self.is_random |= is_random
        _require_plain(op, read, varies)
        for x in written:
            self._prepare_write(x, varies)
        result = op(*args, **kwargs)
        old = set(map(storage_key, read))
        new = [None if storage_key(x) in old else x.detach() for x in tensors_in(result)]
        fresh = [result] if op is torch.ops.aten.lift_fresh.default else tensors_in(new)
        if not varies:
            self._note_constants(fresh)
        elif fresh or written or result is None:  # the last only raises for some values
            args, kwargs, written = tree_map_only(Tensor, Tensor.detach, (args, kwargs, written))
            self._add(Step(op, args, written, kwargs, new))
        elif any(not isinstance(x, Tensor | None) for x in tree_leaves(result)):
            tensors = [self._run(torch.ops.aten.clone.default, (x,), {}) for x in read]
            self.checks.append(Check(op, tensors, args[len(read) :], result))
        return result

    def _note_constants(self, fresh: list[Tensor]) -> None:
        self.computed |= {storage_key(x): x for x in fresh}
        self._unread.update(map(storage_key, fresh))
        self.folded += bool(fresh)
        self._bytes -= sum(x.nbytes for x in fresh)  # what it spares a request is worth as much

    def _add(self, step: Step) -> None:
        self.steps.append(step)
        self.vary(*tensors_in(step.results))
        self._unread.difference_update(map(storage_key, step.tensors()))
        self._bytes += sum(x.nbytes for x in tensors_in(step.results))
        if self._bytes > _MOST_BYTES:
            raise Unplannable("a request this large gains nothing from a plan")

    def _prepare_write(self, x: Tensor, varies: bool) -> None:
        if self.varies(x):
            return
        if storage_key(x) not in self._unread:
            raise Unplannable("it changes its own state, or a constant after using it")
        if varies:  # such as zeros that are filled bit by bit: each request needs its own
            whole = x.new_empty(0).set_(x.untyped_storage())
            self.vary(whole)
            self.steps.append(Step(torch.ops.aten.copy_.default, (whole, whole.clone()), [whole]))


def _require_plain(op: Any, read: list[Tensor], varies: bool) -> None:
    name = schema_of(op).name.partition("::")[2]
    if any(x.layout != torch.strided or x.is_quantized or not x.is_cpu for x in read):
        raise Unplannable(f"`{name}` takes a tensor that is not an ordinary one on the CPU")
    gathers = op is torch.ops.aten.index.Tensor and all(x.itemsize > 1 for x in read[1:])
    if varies and torch.Tag.dynamic_output_shape in op.tags and not gathers:
        raise Unplannable(f"the size of the result of `{name}` depends on the values")
    if varies and (torch.Tag.inplace_view in op.tags or any(x.is_neg() for x in read)):
        raise Unplannable(f"`{name}` changes how a tensor lies in memory")


def _is_random(op: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    if torch.Tag.nondeterministic_seeded not in op.tags:
        return False
    given = dict(zip((x.name for x in schema_of(op).arguments), args, strict=False)) | kwargs
    return "attention" not in str(op) or bool(given.get("dropout_p"))


def record(
    graph: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]
) -> tuple[Recording, list[Tensor]]:
    """The steps that lead from `inputs` to `graph(*inputs)`, and those results."""
    recording, hidden = Recording(inputs), [*map(_hidden, inputs)]
    try:
        with recording:
            results = graph(*hidden)
    except RuntimeError:  # which the same pass did not raise on tensors with memory
        raise Unplannable("it reads a tensor's values outside torch's operators") from None
    if recording.is_random and recording.checks:
        raise Unplannable("it both reads values in Python and draws random numbers")
    return recording, [*_revealed(results)]
