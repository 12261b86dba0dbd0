"""Turns the calls for one batch into calls for any number of samples, if those are independent.

A thread can then take a few samples through the whole plan while their values stay in its cache.

The proof needs no values. In each storage, the samples must take turns in runs of equal length.
Each call must have an axis along which it treats positions independently, and along which all its
tensors pass through those runs together. Its constants must be the same for every sample.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.host.private import storage_key
from tsfast.ops.core.primitive import PRIMITIVES
from tsfast.runtime.program import Step
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.builder import Unsupported, require
from tsfast.serving.hidden import Hidden, Layout
from tsfast.serving.steps import Formula, Kernel, Matmul, PlanStep
from tsfast.serving.symbols import Symbols
from tsfast.serving.table import places_of
from tsfast.serving.views import unexpanded, varies

_CACHED_BYTES = 512 << 10  # half of a core's L2
_BYTES_FOR_A_THREAD = 64 << 10  # with a smaller part, a thread does not pay
_MOST_BYTES = 32 << 20
_FEWEST_ROWS = 96  # for each weight, where the weights do not stay in the cache
_FEWEST_SEQUENCES = 16  # each step of a recurrent layer multiplies one row for each

# Kernels that treat the positions along so many leading axes of their tensors independently.
_LEADING_AXES = {"serve_gather": 4, "serve_check": 4, "serve_scan": 3, "serve_sort": 3}
_LEADING_AXES |= {"serve_sum": 1, "serve_extreme": 1, "serve_softmax": 1, "serve_attention": 1}
# Primitives that do so along the first axis of their results, and of these inputs.
_ITEMS = {
    primitive: inputs.split()
    for inputs, primitives in {
        "x": "instance_norm patch_embed feed_forward narrow_linear grouped_conv inception stft "
        "circular_conv_windows circular_conv_overlap series_decompose decomposed_linear "
        "fourier_mix transposed_copy",
        "x index": "spectral_modulate norm_spectral_modulate add_cycle",
        "x total": "whole_scale",
        "x update": "residual_norm",
        "x scale shift": "rescale",
        "x weights experts": "moe_mlp",
        "spec": "istft lowrank_bin_matmul",
        "spec gates": "bin_matmul",
        "spec total": "frequency_feed_forward",
        "qkv": "self_attention",
        "q k v bias": "dot_product_attention",
        "scores": "topk_route",
        "z noise": "subspace_route",
        "u delta B C": "selective_scan",
        "steps fraction value": "periodic_embed",
    }.items()
    for primitive in primitives.split()
}


def _independent_axes(call: Step) -> dict[int, Any]:
    """The axes along which a kernel treats positions independently, each with its tensors."""
    name, args = call.function.removesuffix("_forward"), call.args
    if name in ("formula", "serve_doubles", "serve_integers"):
        inputs, _, y = args
        return dict.fromkeys(range(y.dim()), (inputs, y))
    if name.startswith("serve_") and name.endswith("_matmul"):
        a, b, *_, bias, residual, _, y = args
        return {0: args, 1: (a, bias, residual, y), 2: (b, bias, residual, y) if varies(b) else ()}
    if name not in PRIMITIVES:
        return dict.fromkeys(range(_LEADING_AXES.get(name, 0)), args)
    given = dict(zip(PRIMITIVES[name].signature.names, args, strict=False))
    if name == "recurrent":  # on [steps, batch, width] and [batch, width]
        return {-2: (given["x"], given["h0"], given["c0"], call.written)}
    goes_by_place = given.get("position") is not None and call.written[0].dim() < 3
    if name not in _ITEMS or goes_by_place:
        return {}
    return {0: ([given[x] for x in _ITEMS[name]], call.written)}


class _Splitter:
    def __init__(self, batch: int, most: int, inputs: Sequence[Tensor]) -> None:
        self.batch, self.most, self.samples = batch, most, Symbols([]).value(0)  # of a part
        self.runs = {storage_key(x): x.nbytes // batch for x in inputs}  # in bytes

    def find_axis(self, call: Step) -> tuple[list[Tensor], int, int] | None:
        """The tensors in which the samples take turns, the axis, and each sample's positions."""
        require(isinstance(call, Kernel))
        known = next((x for x in leaves(call.args) if storage_key(x) in self.runs), None)
        for axis, sharing in _independent_axes(call).items():
            tensors = [x for x in leaves(sharing) if x.numel()]
            if any(x is known for x in tensors) and (positions := self.positions(known, axis)):
                for x in filter(varies, tensors):
                    self.runs.setdefault(storage_key(x), positions * x.stride(axis) * x.itemsize)
                return tensors, axis, positions
        require(known is None)
        return None

    def positions(self, x: Any, axis: int) -> int:
        """Zero, unless the axis passes through all the samples a whole number of times."""
        run, step = self.runs[storage_key(x)], x.stride(axis) * x.itemsize
        fits = step and run and run % step == 0 and x.shape[axis] % (run // step * self.batch) == 0
        return run // step if fits else 0

    def in_a_part(self, x: Tensor, axis: int, positions: int) -> Tensor:
        """x with the layout that it has for the samples of a part."""
        if x.shape[axis] == 1 and not varies(x):
            return x
        shape = [*x.shape]
        shape[axis] = shape[axis] // self.batch * self.samples
        if not varies(x):
            x = self._repeated(x, axis, positions) if x.stride(axis) else x
            return Hidden.of(x, Layout(tuple(shape), x.stride(), x.storage_offset()))
        require(self.positions(x, axis) == positions)
        strides, run = [*x.stride()], positions * x.stride(axis)
        turns, first = divmod(int(x.storage_offset()), run * self.batch)
        last = first + run - x.stride(axis)
        for other in set(range(x.dim())) - {axis}:
            if x.stride(other) % (run * self.batch) == 0:
                strides[other] = x.stride(other) // self.batch * self.samples
            else:
                last += (x.shape[other] - 1) * x.stride(other)
        require(last < run and x.untyped_storage().nbytes() % (run * self.batch * x.itemsize) == 0)
        return Hidden.of(
            x, Layout(tuple(shape), tuple(strides), first + turns * run * self.samples)
        )

    def _repeated(self, x: Tensor, axis: int, positions: int) -> Tensor:
        """A constant for the largest part. It must be the same for every sample."""
        samples = unexpanded(x).unflatten(axis, (-1, positions))
        first = samples.narrow(axis, 0, 1)
        require(torch.equal(samples, first.expand(samples.shape)))
        repeated = torch.cat([first] * (x.shape[axis] // positions // self.batch * self.most), axis)
        repeated = repeated.flatten(axis, axis + 1).contiguous()
        return repeated.expand(*x.shape[:axis], -1, *x.shape[axis + 1 :])

    def call(self, call: Step) -> Kernel:
        if (found := self.find_axis(call)) is None:
            raise Unsupported
        tensors, axis, positions = found
        views = {id(x): self.in_a_part(x, axis % x.dim(), positions) for x in tensors}
        require(all(id(x) in views for x in leaves(call.args) if varies(x) and x.numel()))
        return Kernel(call.function, map_leaves(call.args, Tensor, lambda x: views.get(id(x), x)))

    def whole(self, x: Tensor) -> Tensor:
        """An input or an output, in which each sample must be one block."""
        require(varies(x) and self.runs.get(storage_key(x)) == x.nbytes / self.batch)
        axes = [axis for axis in range(x.dim()) if self.positions(x, axis)]
        require(axes)
        return self.in_a_part(x, axes[0], self.positions(x, axes[0]))


def part_sizes(
    steps: Sequence[PlanStep], inputs: list[Tensor], outputs: list[Tensor]
) -> tuple[int, int]:
    """The fewest samples that are worth a thread, and the most that it takes at once.

    Those are as many as stay in the cache, or more if a weight needs more rows to pay.
    """
    batch, weights, multiply_adds = len(inputs[0]), 0.0, 0.0
    sample_bytes = math.ceil(places_of(steps, inputs, outputs)[1] / batch)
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
) -> tuple[list[Kernel], list[Tensor], list[Tensor]]:
    """The calls, the inputs and the outputs for parts of up to `most` samples.

    Raises `Unsupported` if the samples may depend on each other.
    """
    splitter = _Splitter(batch, most, inputs)
    for call in calls:  # one that only fills in constants learns its axis from later ones
        splitter.find_axis(call)
    ends = [*map(splitter.whole, inputs)], [*map(splitter.whole, outputs)]
    parts = [*map(splitter.call, calls)]
    for x in filter(varies, leaves([inputs, [call.args for call in calls]])):
        storage: Any = x.untyped_storage()
        storage.extent = storage.nbytes() * most // batch
    return parts, *ends
