"""Records one pass through a graph as steps on tensors.

Whatever depends on the weights alone is computed on the way, and so folded. A view is no step,
since a step knows its tensors' strides. What depends on the request has no memory that could be
read, so each read of a value either reaches the recorder, and becomes a check, or raises.
"""

import dataclasses
import re
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.host import private
from tsfast.host.private import schema_of
from tsfast.rewrite.capture.draws import is_draw
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.runtime.program import Program, new_among
from tsfast.runtime.trees import leaves, map_leaves

MOST_BUFFER_BYTES = 128 << 20  # of all the plans of a model, for each thread
TOO_LARGE = f"its values need more than {MOST_BUFFER_BYTES >> 20} MB at once"
_READING_SHAPES = re.compile(r"aten::(new_(empty|zeros|ones|full)|(zeros|ones|full)_like)")


class Unplannable(Uncapturable):
    """The pass is no fixed sequence of steps."""


@dataclasses.dataclass(frozen=True)
class Check:
    """A step that raises an error unless `operator` gives what it gave in the recorded pass."""

    operator: Any
    wanted: Any

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        if self.operator(*args, **kwargs) != self.wanted:
            raise RuntimeError("a value differs from the plan's")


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
    return map_leaves(tree, _Hidden, lambda x: x.actual)


class Recording(private.LightMode):
    """The `program` holds no values, so the pass needs no more memory than the model's code."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.program = Program(_within_limit(inputs))
        self.in_plan = self.program.locate
        self.folded, self.has_checks = 0, False
        self._computed = weakref.WeakSet[UntypedStorage]()  # constants that are not the model's own
        self._unread = weakref.WeakSet[UntypedStorage]()  # those that no step has read yet

    def _varies(self, x: Tensor) -> bool:
        return self.program.number(x) is not None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = {id(_revealed(x)): x for x in leaves((args, kwargs))}
        result = self._run(op, *_revealed((args, kwargs or {})))

        def shown(y: Tensor) -> Tensor:
            """Constants that the pass computes are hidden too, as it may yet write into them."""
            if id(y) in given and op is not torch.ops.aten.lift_fresh.default:
                return given[id(y)]
            return _hidden(y) if self._varies(y) or y.untyped_storage() in self._computed else y

        return map_leaves(result, Tensor, shown)

    def _run(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        read, written = leaves((args, kwargs)), leaves(private.written_by(op, args, kwargs))
        _require_ordinary(op, read)
        reads_values = not _READING_SHAPES.fullmatch(schema_of(op).name)
        varies = is_draw(op, args, kwargs) or (reads_values and any(map(self._varies, read)))
        if varies:
            _require_fixed_layout(op, read)
        for x in written:
            self._prepare_write(x, varies)
        result = op(*args, **kwargs)
        new = new_among(result, read)
        fresh = [result] if op is torch.ops.aten.lift_fresh.default else leaves(new)
        if not varies:
            self._note_constants(fresh)
        elif fresh or written or result is None:  # the last only raises for some values
            self._add(op, args, kwargs, new, written)
        elif any(not isinstance(x, Tensor | None) for x in private.tree_leaves(result)):
            self.has_checks = True
            self._add(Check(op, result), args, kwargs)
        return result

    def _note_constants(self, fresh: list[Tensor]) -> None:
        self._computed.update(map(Tensor.untyped_storage, fresh))
        self._unread.update(map(Tensor.untyped_storage, fresh))
        self.folded += bool(fresh)

    def _add(
        self, function: Any, args: Any, kwargs: Any, results: Any = None, written: Any = ()
    ) -> None:
        _within_limit(leaves(results))
        self._unread.difference_update(map(Tensor.untyped_storage, leaves((args, kwargs))))
        self.program.add(function, args, kwargs, results, written)

    def _prepare_write(self, x: Tensor, varies: bool) -> None:
        if self._varies(x):
            return
        if x.untyped_storage() not in self._unread:
            raise Unplannable("it changes its own state, or a constant after using it")
        if varies:  # such as zeros that are filled bit by bit: each request needs its own
            whole = x.new_empty(0).set_(x.untyped_storage())
            self.program.declare(*_within_limit([whole]))
            self._add(torch.ops.aten.copy_.default, (whole, whole.clone()), {}, written=[whole])


def _within_limit(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    if any(x.untyped_storage().nbytes() > MOST_BUFFER_BYTES for x in tensors):
        raise Unplannable(TOO_LARGE)
    return tensors


def _require_ordinary(op: Any, read: list[Tensor]) -> None:
    if any(x.layout != torch.strided or x.is_quantized or not x.is_cpu for x in read):
        raise Unplannable(f"`{name_of(op)}` takes a tensor that is not an ordinary one on the CPU")


def _require_fixed_layout(op: Any, read: list[Tensor]) -> None:
    gathers = op is torch.ops.aten.index.Tensor and all(x.itemsize > 1 for x in read[1:])
    if torch.Tag.dynamic_output_shape in op.tags and not gathers:
        raise Unplannable(f"the size of the result of `{name_of(op)}` depends on the values")
    if torch.Tag.inplace_view in op.tags or any(x.is_neg() for x in read):
        raise Unplannable(f"`{name_of(op)}` changes a tensor's memory layout")


def name_of(op: Any) -> str:
    return schema_of(op).name.partition("::")[2]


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
    return recording, [*_revealed(results)]
