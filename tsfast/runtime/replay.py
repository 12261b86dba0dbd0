"""Turns a recorded call into a Python function with one line for each step, and no decisions.

def replay(t0, t1):
    t2 = empty_strided((32, 16), (16, 1), float32)
    bound_kernel(t0, t1, t2)
    return t2
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import QUICK_EMPTY
from tsfast.runtime.program import Step
from tsfast.runtime.recorder import Address, Fresh, Recorder, Whole, span_of, start_of
from tsfast.runtime.recycling import SMALLEST, recycler
from tsfast.runtime.source import Code, Compiled, Writer
from tsfast.runtime.trees import leaves, map_leaves


def _layout(x: Tensor) -> tuple[Any, ...]:
    return x.storage_offset(), x.shape, x.stride(), x.dtype, x.is_conj()


def _fills_storage(x: Tensor) -> bool:
    return x.nbytes == span_of(x) * x.itemsize == x.untyped_storage().nbytes() and not x.is_conj()


class _ReplayWriter(Writer):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder, self.program = recorder, recorder.program

    def text(self, value: Any) -> str:
        if isinstance(value, Tensor) and (number := self.program.number(value)) is not None:
            return self.view(value, number)
        if isinstance(value, Whole):
            return self.use(f"t{value.number}")
        if isinstance(value, Address):
            pointer = f"{self.text(Whole(value.number))}.data_ptr()"
            return f"{pointer} + {value.offset}" if value.offset else pointer
        return self.call(value.function) if isinstance(value, Fresh) else super().text(value)

    def view(self, x: Tensor, number: int) -> str:
        own, base = self.program.variables[number], self.text(Whole(number))
        if _layout(x) == _layout(own):
            return base
        offset, sizes = start_of(x) - start_of(own), f"{tuple(x.shape)}, {x.stride()}"
        if x.dtype != own.dtype or own.is_conj():  # such as complex numbers as pairs
            options = {"dtype": x.dtype, "device": self.recorder.tensors[number].device}
            start = f"({base}.storage_offset() * {own.itemsize} + {offset}) // {x.itemsize}"
            empty = self.call(torch.empty, (0,), options)
            text = f"{empty}.set_({base}.untyped_storage(), {start}, {sizes})"
        else:
            start = f", {base}.storage_offset() + {offset // x.itemsize}" if offset else ""
            text = f"{base}.as_strided({sizes}{start})"
        return text + ".conj()" * x.is_conj()

    def result(self, x: Tensor) -> Code:
        """Autograd forbids writing to a view that a custom function returns."""
        text = self.text(x)
        return Code(text if text.isidentifier() else f"{text}.detach()")

    def allocate(self, number: Any) -> None:
        own, device = self.program.variables[number], self.recorder.tensors[number].device
        is_current = device.type == "cpu" or device.index == self.recorder.gpu
        empty = QUICK_EMPTY.get(device.type) if is_current else None
        if empty is None or torch.are_deterministic_algorithms_enabled():  # which fills with NaN
            options = {"dtype": own.dtype, "device": device}
            call = self.call(torch.empty_strided, (own.shape, own.stride()), options)
        else:
            call = self.call(empty, (own.shape, own.stride(), own.dtype))
        self.lines.append(f"{self.text(Whole(number))} = {call}")
        if device.type == "cpu" and own.nbytes >= SMALLEST and self.recorder.recycles:
            self.lines.append(self.call(recycler.warm, (Whole(number),)))

    def add(self, step: Step) -> None:
        if step.function is None:
            return self.allocate(self.program.number(step.results))
        line = self.call(step.function, step.args, step.kwargs)
        if step.writes():
            targets = map_leaves(step.results, type(None), lambda _: Code("_"))
            line = f"{self.text(targets)} = {line}"
        return self.lines.append(line)


def _on_gpu(index: int, replay: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled kernels and the quick allocator both use the current device."""

    def on_its_device(*tensors: Tensor) -> Any:
        if torch.cuda.current_device() == index:
            return replay(*tensors)
        with torch.cuda.device(index):
            return replay(*tensors)

    return on_its_device


def compile_replay(recorder: Recorder, returned: Any) -> Compiled:
    """A function of the recorded inputs that gives `returned`, with new tensors for placeholders.

    An allocated variable takes the layout in which it is last used, which saves a view.
    """
    program, writer = recorder.program, _ReplayWriter(recorder)
    returned = map_leaves(returned, Tensor, lambda x: program.locate(recorder.checked(x)))
    allocated = {program.number(step.results) for step in program.steps if step.function is None}
    for x in [*(x for step in program.steps for x in step.reads()), *leaves(returned)]:
        if (number := program.number(x)) is not None and number in allocated and _fills_storage(x):
            program.variables[number] = x
    for step in program.steps:
        writer.add(step)
    parameters = [f"t{number}" for number in range(len(program.inputs))]
    results = map_leaves(returned, Tensor, writer.result)
    replay, source = writer.compile("replay", parameters, results)
    return Compiled(replay if recorder.gpu is None else _on_gpu(recorder.gpu, replay), source)
