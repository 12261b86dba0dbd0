"""Turns the calls for one batch into calls for any number of samples, if those are independent.

A thread can then take a few samples through the whole plan while their values stay in its cache.

The proof needs no values. In each storage, the samples must take turns in runs of equal length.
Each call must have an axis along which it treats positions independently, and along which all its
tensors pass through those runs together. Its constants must be the same for every sample.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.record import Unplannable
from tsfast.serving.steps import Axis, Formula, Kernel, Matmul, PlanStep
from tsfast.serving.symbols import Symbols
from tsfast.serving.views import unexpanded, varies

_CACHED_BYTES = 512 << 10  # half of a core's L2
_BYTES_FOR_A_THREAD = 64 << 10  # with a smaller part, a thread does not pay
_MOST_BYTES = 32 << 20
_FEWEST_ROWS = 96  # for each weight, where the weights do not stay in the cache
_FEWEST_SEQUENCES = 16  # each step of a recurrent layer multiplies one row for each


@dataclasses.dataclass
class View:
    """x in a part of the batch. Its layout is the offset, then the sizes, then the strides."""

    x: Tensor
    layout: list[Any]

    @classmethod
    def fixed(cls, x: Tensor) -> "View":
        return cls(x, [x.storage_offset(), *x.shape, *x.stride()])


def _require(condition: Any) -> None:
    if not condition:
        raise Unplannable("its samples may depend on each other")


class _Splitter:
    def __init__(self, batch: int, most: int, inputs: Sequence[Tensor]) -> None:
        self.batch, self.most, self.samples = batch, most, Symbols([]).value(0)  # of a part
        self.runs = {storage_key(x): x.nbytes // batch for x in inputs}  # in bytes

    def find_axis(self, call: Kernel) -> tuple[Axis, int] | None:
        """The axis along which the samples take turns, and how many positions each has there."""
        known = next((x for x in leaves(call.args) if storage_key(x) in self.runs), None)
        if known is None:
            return None
        for axis in call.independent_axes():
            own = next((dim for x, dim in axis if x is known), None)
            if own is not None and (positions := self.positions(known, own)):
                for x, dim in axis:
                    if varies(x):
                        self.runs.setdefault(storage_key(x), positions * x.stride(dim) * x.itemsize)
                return axis, positions
        raise Unplannable(f"its samples may depend on each other, in `{call.function}`")

    def positions(self, x: Tensor, axis: int) -> int:
        """Zero, unless the axis passes through all the samples a whole number of times."""
        run, step = self.runs[storage_key(x)], x.stride(axis) * x.itemsize
        fits = step and run and run % step == 0 and x.shape[axis] % (run // step * self.batch) == 0
        return run // step if fits else 0

    def view(self, x: Tensor, axis: int, positions: int) -> View:
        if not varies(x):
            return self._constant(x, axis, positions)
        _require(self.positions(x, axis) == positions)
        view, run = View.fixed(x), positions * x.stride(axis)
        turns, first = divmod(view.layout[0], run * self.batch)
        view.layout[0] = first + turns * run * self.samples
        view.layout[1 + axis] = x.shape[axis] // self.batch * self.samples
        last = first + run - x.stride(axis)
        for other in set(range(x.dim())) - {axis}:
            if x.stride(other) % (run * self.batch) == 0:
                view.layout[1 + x.dim() + other] = x.stride(other) // self.batch * self.samples
            else:
                last += (x.shape[other] - 1) * x.stride(other)
        _require(last < run and x.untyped_storage().nbytes() % (run * self.batch * x.itemsize) == 0)
        return view

    def _constant(self, x: Tensor, axis: int, positions: int) -> View:
        size = x.shape[axis]
        if size == 1:
            return View.fixed(x)
        if x.stride(axis):
            samples = unexpanded(x).unflatten(axis, (-1, positions))
            first = samples.narrow(axis, 0, 1)
            _require(torch.equal(samples, first.expand(samples.shape)))
            repeated = torch.cat([first] * (size // positions // self.batch * self.most), axis)
            repeated = repeated.flatten(axis, axis + 1).contiguous()
            x = repeated.expand(*x.shape[:axis], -1, *x.shape[axis + 1 :])
        view = View.fixed(x)
        view.layout[1 + axis] = size // self.batch * self.samples
        return view

    def arguments(self, call: Kernel) -> Any:
        found = self.find_axis(call)
        _require(found)
        axis, positions = found or ([], 0)
        views = {id(x): self.view(x, dim, positions) for x, dim in axis}
        _require(all(id(x) in views for x in leaves(call.args) if varies(x) and x.numel()))
        return map_leaves(call.args, Tensor, lambda x: views.get(id(x), x))

    def whole(self, x: Tensor) -> View:
        """An input or an output, in which each sample must be one block."""
        _require(varies(x) and self.runs.get(storage_key(x)) == x.nbytes / self.batch)
        axes = [axis for axis in range(x.dim()) if self.positions(x, axis)]
        _require(axes)
        return self.view(x, axes[0], self.positions(x, axes[0]))


def part_sizes(steps: Sequence[PlanStep], sample_bytes: int, batch: int) -> tuple[int, int]:
    """The fewest samples that are worth a thread, and the most that it takes at once.

    Those are as many as stay in the cache, or more if a weight needs more rows to pay.
    """
    weights = multiply_adds = 0.0
    for step in steps:
        matrices = [x for x in map(unexpanded, step.reads()) if not varies(x) and x.dim() > 1]
        if matrices and not isinstance(step, Formula):
            matrix = max(matrices, key=Tensor.numel)
            values = max(x.numel() for x in (*step.reads(), *step.writes()) if varies(x))
            rows = step.y.shape[1] if isinstance(step, Matmul) else values / max(matrix.shape)
            weights, multiply_adds = weights + matrix.numel(), multiply_adds + rows * matrix.numel()
    fewest = _FEWEST_ROWS * weights * batch / multiply_adds if 4 * weights > _CACHED_BYTES else 1
    if any(getattr(step, "function", None) == "recurrent_forward" for step in steps):
        fewest = max(fewest, _FEWEST_SEQUENCES)
    most = min(max(math.ceil(fewest), _CACHED_BYTES // sample_bytes), _MOST_BYTES // sample_bytes)
    return math.ceil(max(fewest / 2, _BYTES_FOR_A_THREAD / sample_bytes)), max(most, 1)


def split(
    calls: Sequence[Step], inputs: list[Tensor], outputs: list[Tensor], batch: int, most: int
) -> tuple[list[Any], list[View], list[View]]:
    """The calls' arguments, the inputs and the outputs, for parts of up to `most` samples."""
    splitter, kernels = _Splitter(batch, most, inputs), []
    for call in calls:
        if not isinstance(call, Kernel):
            raise Unplannable(f"torch runs {call.function}")
        splitter.find_axis(call)  # one that only fills in constants learns it from later ones
        kernels.append(call)
    arguments = [*map(splitter.arguments, kernels)]
    return arguments, [*map(splitter.whole, inputs)], [*map(splitter.whole, outputs)]
