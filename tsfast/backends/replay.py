"""Turns a tape into a Python function with one line for each step, and no decisions.

def replay(t0, t1):
    t2 = empty_strided((32, 16), (16, 1), float32)
    bound_kernel(t0, t1, t2)
    return (t2, )
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.recycling import SMALLEST, recycler
from tsfast.backends.signature import leaves, map_leaves
from tsfast.backends.tape import Address, Fresh, Layout, Step, Tape, View, Whole
from tsfast.host.private import QUICK_EMPTY

_PLACES = View | Whole | Address


@dataclass(frozen=True)
class _Detached:
    """A result. Autograd forbids writing to a view that a custom function returns."""

    view: View


def _reinterpreted(base: Tensor, offset: int, layout: Layout) -> Tensor:
    """A view with another dtype, such as complex numbers as pairs."""
    start = (int(base.storage_offset()) * base.itemsize + offset) // layout.dtype.itemsize
    view = torch.empty(0, dtype=layout.dtype, device=layout.device)
    return view.set_(base.untyped_storage(), start, layout.shape, layout.strides)


def _empty(device: torch.device, shape: Any, strides: Any, dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device=device)


class _Writer:
    def __init__(self, tape: Tape, returned: Any) -> None:
        self.tape, self.slots = tape, list(tape.slots)
        self.constants: dict[str, Any] = {}
        allocated = {step.results for step in tape.steps if step.function is None}
        # A slot is allocated in the layout in which it is returned or used, which saves a view.
        for view in leaves(([(step.args, step.kwargs) for step in tape.steps], returned), View):
            own, layout = tape.slots[view.slot].layout, view.layout
            fills = layout.nbytes == own.nbytes == math.prod(layout.shape) * layout.dtype.itemsize
            if view.slot in allocated and fills and not view.offset and not view.conjugate:
                self.slots[view.slot] = view

    def name(self, value: Any) -> str:
        label = re.sub(r"\W", "_", getattr(value, "__name__", type(value).__name__))
        name = f"{label}_{len(self.constants)}"
        self.constants[name] = value
        return name

    def view(self, view: View) -> str:
        own, base, layout = self.slots[view.slot], f"t{view.slot}", view.layout
        if view == own:
            return base
        if layout.dtype != own.layout.dtype or own.conjugate:
            text = f"{self.name(_reinterpreted)}({base}, {view.offset}, {self.name(layout)})"
        else:
            skipped = view.offset // layout.dtype.itemsize
            start = f", {base}.storage_offset() + {skipped}" if skipped else ""
            text = f"{base}.as_strided({layout.shape}, {layout.strides}{start})"
        return text + ".conj()" * view.conjugate

    def text(self, value: Any) -> str:
        if isinstance(value, View):
            return self.view(value)
        if isinstance(value, Whole):
            return f"t{value.slot}"
        if isinstance(value, Address):
            return f"t{value.slot}.data_ptr()" + (f" + {value.offset}" if value.offset else "")
        if isinstance(value, Fresh):
            return f"{self.name(value.function)}()"
        if isinstance(value, _Detached):
            same = value.view == self.slots[value.view.slot]
            return self.view(value.view) + ("" if same else ".detach()")
        if type(value) in (tuple, list):
            items = "".join(f"{self.text(item)}, " for item in value)
            return f"({items})" if type(value) is tuple else f"[{items}]"
        return repr(value) if value is None or type(value) in (int, bool) else self.name(value)

    def targets(self, results: Any) -> str:
        if type(results) in (tuple, list):
            return "(" + "".join(f"{self.targets(item)}, " for item in results) + ")"
        return "_" if results is None else f"t{results}"

    def allocation(self, slot: int) -> list[str]:
        layout = self.slots[slot].layout
        empty = QUICK_EMPTY[layout.device.type]
        if empty is None or torch.are_deterministic_algorithms_enabled():  # which fills with NaN
            empty = functools.partial(_empty, layout.device)
        sizes = f"{layout.shape}, {layout.strides}, {self.name(layout.dtype)}"
        lines = [f"t{slot} = {self.name(empty)}({sizes})"]
        if layout.device.type == "cpu" and layout.nbytes >= SMALLEST and self.tape.recycles:
            lines.append(f"{self.name(recycler.warm)}(t{slot})")
        return lines

    def lines(self, step: Step) -> list[str]:
        if step.function is None:
            return self.allocation(step.results)
        args = [*map(self.text, step.args)]
        args += [f"{name}={self.text(value)}" for name, value in step.kwargs.items()]
        call = f"{self.name(step.function)}({', '.join(args)})"
        return [f"{self.targets(step.results)} = {call}" if leaves(step.results, int) else call]


def _last_uses(steps: Sequence[Step]) -> dict[int, int]:
    return {
        slot: i
        for i, step in enumerate(steps)
        for slot in [place.slot for place in leaves((step.args, step.kwargs), _PLACES)]
        + leaves(step.results, int)
    }


def compile_tape(tape: Tape, returned: Any) -> Callable[..., Any]:
    """A function of the tape's inputs. It returns `returned`, with tensors in place of the views.

    Its attribute `source` is its text, and `layouts` holds the layout of each slot.
    """
    writer, last_uses = _Writer(tape, returned), _last_uses(tape.steps)
    kept = {*range(tape.input_count), *(place.slot for place in leaves(returned, _PLACES))}
    lines = []
    for i, step in enumerate(tape.steps):
        lines += writer.lines(step)
        lines += [f"del t{slot}" for slot, at in last_uses.items() if at == i and slot not in kept]
    lines.append(f"return {writer.text(map_leaves(returned, View, _Detached))}")
    parameters = ", ".join(f"t{slot}" for slot in range(tape.input_count))
    source = "\n    ".join([f"def replay({parameters}):", *lines])
    exec(compile(source, "<tsfast plan>", "exec"), writer.constants)
    function = writer.constants["replay"]
    function.source, function.layouts = source, [view.layout for view in writer.slots]
    return function
