"""Records one pass through a graph as steps on tensors.

Whatever depends on the weights alone is computed on the way, and so folded. A view is no step,
since a step knows its tensors' strides. What depends on the request has no memory that could be
read, so each read of a value either reaches the recorder, and becomes a check, or raises.
"""

import dataclasses
import math
import re
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from tsfast.host import private
from tsfast.host.private import schema_of
from tsfast.reference.precision import HALVES
from tsfast.rewrite.capture.draws import is_draw
from tsfast.rewrite.capture.refusal import Uncapturable
from tsfast.runtime.program import Program, new_among
from tsfast.runtime.trees import leaves
from tsfast.serving.hidden import (
    Hidden,
    Layout,
    Layouts,
    is_symbolic,
    mapped,
    note_extent,
    revealed,
    with_own_symbols,
)
from tsfast.serving.nodes import example_of
from tsfast.serving.operators.composites import simpler_form
from tsfast.serving.symbols import Size, Symbols, is_same
from tsfast.serving.views import unexpanded

MOST_BUFFER_BYTES = 128 << 20  # of all the plans of a model, for each thread
TOO_LARGE = f"its values need more than {MOST_BUFFER_BYTES >> 20} MB at once"
_READING_SHAPES = re.compile(r"aten::(new_(empty|zeros|ones|full)|(zeros|ones|full)_like)")


class Unplannable(Uncapturable):
    """Why a call can have no plan."""


@dataclasses.dataclass(frozen=True)
class Check:
    """A step that raises an error unless `operator` gives what it gave in the recorded pass."""

    operator: Any
    wanted: Any

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        if self.operator(*args, **kwargs) != self.wanted:
            raise RuntimeError("a value differs from the plan's")


class _Program(Program):
    """Its tensors keep their symbolic layouts."""

    def declare(self, x: Tensor) -> Tensor:
        if self.number(x) is None and is_symbolic(x):  # a new tensor, so it fills its storage
            note_extent(super().declare(revealed(x)), x.shape)
        super().declare(revealed(x))
        return self.locate(x)

    def locate(self, x: Tensor) -> Tensor:
        found = super().locate(revealed(x))
        return Hidden.of(found, Layout.of(x)) if is_symbolic(x) else found


class Recording(private.LightMode):
    """The `program` holds no values, so the pass needs no more memory than the model's code."""

    def __init__(self, inputs: Sequence[Tensor], symbols: Symbols, needs_keys: bool) -> None:
        """The inputs are contiguous. Run the code on the attribute `inputs`, under this mode."""
        super().__init__()
        sizes, self.layouts, self._needs_keys = iter(symbols.sizes), Layouts(symbols), needs_keys
        self.inputs = [Hidden.of(x, Layout.dense([next(sizes) for _ in x.shape])) for x in inputs]
        self.program, self.has_checks = _Program(_within_limit(self.inputs)), False
        self._computed = weakref.WeakSet[UntypedStorage]()  # constants that are not the model's own
        self._unread = weakref.WeakSet[UntypedStorage]()  # those that no step has read yet

    def _varies(self, x: Tensor) -> bool:
        return self.program.number(x) is not None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = with_own_symbols((args, kwargs or {}))
        name = name_of(op)
        given = {id(revealed(x)): x for x in leaves((args, kwargs))}
        if self._needs_keys and "attention" in name:
            with self:
                _require_keys(private.arguments_of(op, args, kwargs))
        if op is torch.ops.aten.size.default:  # from a part of torch's C++ that takes no symbols
            read = example_of if self.layouts.symbols.is_for_batch else int
            return [*map(read, args[0].shape[::-1])][::-1]
        if (function := simpler_form(op)) and not schema_of(op).is_mutable:
            if "pad" in name:
                self.layouts.run(op, args, kwargs)  # for the guards on its margins
            with self:
                return function(*args, **kwargs)

        def shown(y: Any) -> Any:
            """Constants that the pass computes are hidden too, as it may yet write into them."""
            if type(y) is not Tensor:
                return given.get(id(y), y)
            if id(y) in given and op is not torch.ops.aten.lift_fresh.default:
                return given[id(y)]
            return Hidden.of(y) if self._varies(y) or y.untyped_storage() in self._computed else y

        return mapped(self._run(op, args, kwargs), shown)

    def _run(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        read, written = leaves((args, kwargs)), leaves(private.written_by(op, args, kwargs))
        if any(x.layout != torch.strided or x.is_quantized or not x.is_cpu for x in read):
            raise Unplannable(f"`{name_of(op)}` takes a sparse, quantized or non-CPU tensor")
        reads_values = not _READING_SHAPES.fullmatch(schema_of(op).name)
        varies = is_draw(op, args, kwargs) or bool(leaves((args, kwargs), Size))
        varies |= reads_values and any(self._varies(x) or is_symbolic(x) for x in read)
        if varies:
            _require_fixed_layout(op, read)
        for x in written:
            self._prepare_write(x, varies)
        result = self.layouts.run(op, args, kwargs)
        new = new_among(result, read)
        fresh = [result] if op is torch.ops.aten.lift_fresh.default else leaves(new)
        if not self.layouts.symbols.is_for_batch and _needs_its_sizes(op, read, written, fresh):
            [int(x.numel()) for x in (*written, *fresh)]  # reading a size as an int fixes it
        if not varies and not any(map(is_symbolic, fresh)):
            for constants in self._computed, self._unread:
                constants.update(x.untyped_storage() for x in fresh)
        elif fresh or written or result is None:  # an operator without a result checks values
            self._add(op, args, kwargs, new, written)
        elif any(not isinstance(x, Tensor | None) for x in private.tree_leaves(result)):
            self.has_checks = True
            self._add(Check(op, result), args, kwargs)
        return result

    def _add(
        self, function: Any, args: Any, kwargs: Any, results: Any = None, written: Any = ()
    ) -> None:
        _within_limit(leaves(results))
        self._unread.difference_update(x.untyped_storage() for x in leaves((args, kwargs)))
        self.program.add(function, args, kwargs, results, written)

    def _prepare_write(self, x: Tensor, varies: bool) -> None:
        if hasattr(x.untyped_storage(), "is_reshaped"):  # the write shows whether that made a copy
            self.layouts.symbols.guard_layouts()
        if self._varies(x):
            return
        if x.untyped_storage() not in self._unread:
            raise Unplannable("it changes its own state, or a constant after using it")
        if varies:  # such as zeros that are filled bit by bit: each request needs its own
            whole = revealed(x).new_empty(0).set_(x.untyped_storage())
            self.program.declare(*_within_limit([whole]))
            self._add(torch.ops.aten.copy_.default, (whole, whole.clone()), {}, written=[whole])


def _needs_its_sizes(op: Any, read: list[Tensor], written: list[Tensor], new: list[Tensor]) -> bool:
    """Whether a plan might act otherwise than torch, at sizes other than the example's.

    It would not round positions to half precision, nor refuse a copy between parts that overlap.
    """
    if any(x.dtype in HALVES for x in new):
        converts = name_of(op) == "_to_copy" or torch.Tag.pointwise in op.tags
        counts = converts and any(x.dtype == torch.int64 for x in read)
        return counts or name_of(op) in ("arange", "sin", "cos")
    sharing = [(x, y) for x in read for y in written if x.untyped_storage() is y.untyped_storage()]
    return any(not is_same(x.storage_offset(), y.storage_offset()) for x, y in sharing)


def _require_keys(arguments: dict[str, Any]) -> None:
    """Where a mask hides every key, torch's layers give NaN only on their fast path."""
    for mask in leaves([arguments.get("attn_mask"), arguments.get("bias")]):
        if not (unexpanded(mask).amax(-1) > -math.inf).all():
            raise Unplannable("a mask hides all the keys from a query", lasting=False)


def _within_limit(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    if any(x.untyped_storage().nbytes() > MOST_BUFFER_BYTES for x in tensors):
        raise Unplannable(TOO_LARGE)
    return tensors


def _require_fixed_layout(op: Any, read: list[Tensor]) -> None:
    gathers = op is torch.ops.aten.index.Tensor and all(x.itemsize > 1 for x in read[1:])
    if torch.Tag.dynamic_output_shape in op.tags and not gathers:
        raise Unplannable(f"the size of the result of `{name_of(op)}` depends on the values")
    if torch.Tag.inplace_view in op.tags or any(x.is_neg() for x in read):
        raise Unplannable(f"`{name_of(op)}` changes a tensor's memory layout")


def name_of(op: Any) -> str:
    return schema_of(op).name.partition("::")[2]
