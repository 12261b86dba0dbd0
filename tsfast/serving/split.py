"""Turns the steps for a batch into those for a few of its samples, if those are independent.

A thread can then take its samples through the whole plan while their values stay in its cache.

The proof needs no values. In each storage, the samples must take turns in runs of equal length.
Each step must have an axis along which it treats positions independently, and along which all its
tensors pass through those runs together. Its constants must be the same for every sample.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage

from tsfast.host.private import storage_key
from tsfast.runtime.program import Step
from tsfast.runtime.trees import map_leaves
from tsfast.serving.buffer import places_of
from tsfast.serving.builder import NATIVE_DTYPES
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.views import is_dense, unexpanded, varies

_CACHED_BYTES = 512 << 10  # half of a core's L2
_SMALLEST_BUFFER = 128 << 10  # below this, a second thread does not pay
_FEWEST_ROWS = 48  # for each weight, where the weights do not stay in the cache


class _Dependent(Exception):
    """The steps cannot be shown to treat the samples independently."""


def _require(condition: Any) -> None:
    if not condition:
        raise _Dependent


class Split(NamedTuple):
    samples: int
    steps: list[PlanStep]
    inputs: list[Tensor]
    outputs: list[Tensor]


def _aligned(step: PlanStep, axis: int) -> list[Tensor]:
    """The step's tensors that have this axis in common, if it is one of independent positions."""
    if isinstance(step, Formula):
        return [step.y, *step.reads()] if axis < step.y.dim() else []
    if isinstance(step, Matmul):
        is_shared = axis == 1 or step.packed is not None
        tensors = [step.y, *(x for x in step.reads() if x is not step.b or not is_shared)]
        return tensors if axis < 2 else []
    return list(step.items) if isinstance(step, Kernel) and axis < step.item_axes else []


class _Splitter:
    def __init__(self, batch: int, samples: int, inputs: Sequence[Tensor]) -> None:
        self.batch, self.samples = batch, samples
        self.runs = {storage_key(x): x.nbytes // batch for x in inputs}  # in bytes
        self._storages: dict[int, UntypedStorage] = {}

    def find_axis(self, step: PlanStep) -> tuple[int, int] | None:
        """The axis along which the samples take turns, and how many positions each has there."""
        known = [x for x in (*step.reads(), *step.writes()) if storage_key(x) in self.runs]
        if not known:
            return None
        for axis in range(known[0].dim()):
            tensors, positions = _aligned(step, axis), self.positions(known[0], axis)
            if positions and any(x is known[0] for x in tensors):
                for x in filter(varies, tensors):
                    self.runs.setdefault(storage_key(x), positions * x.stride(axis) * x.itemsize)
                return axis, positions
        raise _Dependent

    def positions(self, x: Tensor, axis: int) -> int:
        """Zero, unless the axis passes through all the samples a whole number of times."""
        run, step = self.runs[storage_key(x)], x.stride(axis) * x.itemsize
        fits = step and run and run % step == 0 and x.shape[axis] % (run // step * self.batch) == 0
        return run // step if fits else 0

    def smaller(self, x: Tensor, axis: int, positions: int) -> Tensor:
        sizes = list(x.shape)
        sizes[axis] = sizes[axis] // self.batch * self.samples
        if not varies(x):
            return self._smaller_constant(x, axis, positions, sizes)
        _require(self.positions(x, axis) == positions)
        run = positions * x.stride(axis)
        turns, first = divmod(int(x.storage_offset()), run * self.batch)
        strides, last = list(x.stride()), first + run - x.stride(axis)
        for other in set(range(x.dim())) - {axis}:
            if strides[other] % (run * self.batch) == 0:
                strides[other] = strides[other] // self.batch * self.samples
            else:
                last += (sizes[other] - 1) * strides[other]
        nbytes = x.untyped_storage().nbytes()
        _require(last < run and nbytes % (run * self.batch * x.itemsize) == 0)
        storage = UntypedStorage(nbytes // self.batch * self.samples, device="meta")
        storage = self._storages.setdefault(storage_key(x), storage)
        y = torch.empty(0, dtype=x.dtype, device="meta")
        return y.set_(storage, turns * run * self.samples + first, sizes, strides)

    def _smaller_constant(self, x: Tensor, axis: int, positions: int, sizes: list[int]) -> Tensor:
        if x.stride(axis) == 0 or x.shape[axis] == 1:
            return x.narrow(axis, 0, max(1, sizes[axis]))
        by_sample = unexpanded(x).unflatten(axis, (-1, self.batch, positions))
        _require(torch.equal(by_sample, by_sample.narrow(axis + 1, 0, 1).expand(by_sample.shape)))
        kept = by_sample.narrow(axis + 1, 0, self.samples).flatten(axis, axis + 2)
        return kept.clone(memory_format=torch.contiguous_format).expand(sizes)

    def smaller_step(self, step: PlanStep, axis: int, positions: int) -> PlanStep:
        new = {id(x): self.smaller(x, axis, positions) for x in _aligned(step, axis)}
        _require(
            all(id(x) in new for x in (*step.reads(), *step.writes()) if varies(x) and x.numel())
        )
        return _with_tensors(step, lambda x: new.get(id(x), x))

    def smaller_whole(self, x: Tensor) -> Tensor:
        """An input or an output, in which each sample must be one block."""
        _require(
            varies(x) and is_dense(x) and self.runs.get(storage_key(x)) == x.nbytes / self.batch
        )
        axes = [axis for axis in range(x.dim()) if self.positions(x, axis)]
        _require(axes)
        return self.smaller(x, axes[0], self.positions(x, axes[0]))


def _with_tensors(step: PlanStep, change: Callable[[Tensor], Tensor]) -> PlanStep:
    if isinstance(step, Formula):
        return dataclasses.replace(step, y=change(step.y), term=step.term.with_inputs(change))
    return dataclasses.replace(step, **map_leaves(vars(step), Tensor, change))


def _samples_at_once(steps: Sequence[PlanStep], batch: int, buffer_bytes: int) -> int:
    """As many as stay in the cache, or more if it takes more rows to be worth reading a weight."""
    weights = multiply_adds = 0.0
    for step in steps:
        matrices = [x for x in map(unexpanded, step.reads()) if not varies(x) and x.dim() > 1]
        if matrices and not isinstance(step, Formula):
            matrix = max(matrices, key=Tensor.numel)
            values = max(x.numel() for x in (*step.reads(), *step.writes()) if varies(x))
            rows = step.y.shape[1] if isinstance(step, Matmul) else values / max(matrix.shape)
            weights, multiply_adds = weights + matrix.numel(), multiply_adds + rows * matrix.numel()
    fewest = _FEWEST_ROWS * weights * batch / multiply_adds if 4 * weights > _CACHED_BYTES else 1
    threads = torch.get_num_threads()
    _require(buffer_bytes >= _SMALLEST_BUFFER and fewest <= math.ceil(batch / threads))
    wanted = max(math.ceil(fewest), _CACHED_BYTES * batch // buffer_bytes)
    return math.ceil(batch / (math.ceil(batch / wanted / threads) * threads))


def split(steps: Sequence[PlanStep], inputs: list[Tensor], outputs: list[Tensor]) -> Split | None:
    """None if the samples may depend on each other, or if nothing would be gained."""
    batch = len(inputs[0]) if inputs[0].dim() else 0
    try:
        _require(batch >= max(2, torch.get_num_threads()))
        _require(all(x.shape[:1] == (batch,) for x in inputs))
        _require(all(x.dtype in NATIVE_DTYPES for x in inputs + outputs))
        _require(all(isinstance(x, Kernel) and x.item_axes for x in steps if isinstance(x, Step)))
        samples = _samples_at_once(steps, batch, places_of(steps, inputs, outputs)[1])
        _require(samples < batch)
        splitter = _Splitter(batch, samples, inputs)
        for step in steps:  # a step that only fills in constants learns its axis from later ones
            splitter.find_axis(step)
        axes = [splitter.find_axis(step) for step in steps]
        _require(all(axes))
        smaller = [splitter.smaller_step(x, *axis) for x, axis in zip(steps, axes, strict=True)]  # type: ignore[misc]
        inputs, outputs = ([*map(splitter.smaller_whole, xs)] for xs in (inputs, outputs))
    except _Dependent:
        return None
    return Split(samples, smaller, inputs, outputs)
