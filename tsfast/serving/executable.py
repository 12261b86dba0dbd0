"""Compiles a recorded pass into one native call."""

import collections
import math
from typing import Any

import torch
from torch import Tensor

from tsfast.host import libraries
from tsfast.host.private import QUICK_EMPTY, profiler_is_on, profiler_range
from tsfast.serving.attention import with_faster_attention
from tsfast.serving.constants import Constants
from tsfast.serving.emit import calls_for
from tsfast.serving.flow import rewritten, without_dead_steps
from tsfast.serving.fold import fold
from tsfast.serving.fuse import fuse_formulas, skip_copies
from tsfast.serving.half import half_dtype, lowered_from_half
from tsfast.serving.loading import layout_at
from tsfast.serving.lower import lowered
from tsfast.serving.operators.primitives import with_small_mlps_as_matmuls
from tsfast.serving.record import Recording, Unplannable
from tsfast.serving.split import part_sizes, split
from tsfast.serving.steps import Matmul
from tsfast.serving.table import Table, as_text, places_of
from tsfast.serving.views import is_dense

_REWRITES = skip_copies, fold, fuse_formulas, fuse_formulas, skip_copies
_MOST_KNOWN_SIZES = 4096
_empty = QUICK_EMPTY["cpu"] or (lambda *x: torch.empty_strided(*x[:2], dtype=x[2], device="cpu"))


class Executable:
    """It serves contiguous tensors like `inputs`. Each busy thread has its own buffer.

    Args:
        most_axes: how many of the inputs' leading axes may count independent samples.

    Attributes:
        axes: how many do. Their sizes may differ in a request.
        limit: why the first is not among them.
    """

    def __init__(
        self, recording: Recording, inputs: list[Tensor], results: list[Tensor],
        constants: Constants, most_axes: int,
    ) -> None:  # fmt: skip
        inputs, outputs = ([*map(recording.in_plan, xs)] for xs in (inputs, results))
        if half := half_dtype(recording.program.steps, inputs):
            builder, outputs = lowered_from_half(recording.program.steps, inputs, outputs, half)
        else:
            builder = lowered(recording.program.steps, outputs)
        outputs = [x if is_dense(x) and not x.is_conj() else builder.copy(x) for x in outputs]
        steps = without_dead_steps(builder.steps, outputs)
        shape, nbytes = inputs[0].shape, places_of(steps, inputs, outputs)[1]

        def sizes_for(axes: int) -> tuple[int, int, int]:
            batch = math.prod(shape[:axes])
            return batch, *part_sizes(steps, math.ceil(nbytes / batch), batch)

        batch, _, self.most_samples = sizes_for(min(most_axes, 1))
        steps = with_small_mlps_as_matmuls(steps, self.most_samples / batch if batch > 1 else 1)
        for rewrite in _REWRITES:
            steps = rewritten(steps, outputs, rewrite)
        steps = with_faster_attention(steps, outputs)
        self.is_rounded = bool(half) or any(isinstance(x, Matmul) and x.packed for x in steps)
        self.folded = recording.folded + max(0, len(builder.steps) - len(steps))
        calls = [call for step in steps for call in calls_for(step, constants)]

        views: Any = [call.args for call in calls], inputs, outputs
        self.axes, self.limit, sizes = 0, "it has seen no batch of two or more", (1, 1, 1)
        for axes in dict.fromkeys((most_axes, min(most_axes, 1))) if most_axes else ():
            wanted = sizes_for(axes)
            try:
                ends = (_as_rows(xs, shape[:axes]) for xs in (inputs, outputs))
                views = split(calls, *ends, wanted[0], wanted[2])  # type: ignore[call-arg, arg-type]
            except Unplannable as why:
                self.limit = str(why)
            else:
                self.axes, sizes = axes, wanted
                break
        table = Table(*places_of(calls, inputs, outputs, sizes[2] / sizes[0]), constants)
        self.table: dict[str, Any] = {
            "calls": [*map(table.call, calls, views[0])],
            "inputs": [*map(table.tensor, views[1])],
            "outputs": [*map(table.tensor, views[2])],
            "buffer_bytes": table.nbytes,
            "thread_samples": sizes[1],
            "most_samples": sizes[2],
        }
        self.memories, self._dtypes = [*table.memories], [x.dtype for x in outputs]
        addresses = [(memory.data_ptr(), memory.nbytes()) for memory in self.memories]
        self._replay = libraries.sequence(self.table, addresses).replay
        self._layouts: dict[Any, tuple[int, list[Any]]] = {}
        left = (call["kernel"] for call in self.table["calls"])
        self.left_to_torch = collections.Counter(str(x) for x in left if callable(x))

    def serve(self, inputs: list[Tensor], leading: Any) -> list[Tensor]:
        """Raises an error if the model's code would take another path for these values."""
        samples, layouts = self._layouts.get(leading) or self._layouts_for(leading)
        outputs = [_empty(*layout) for layout in layouts]
        if profiler_is_on():
            with profiler_range("tsfast::plan"):
                self._replay(inputs, outputs, samples, torch.get_num_threads())
        else:
            self._replay(inputs, outputs, samples, torch.get_num_threads())
        return outputs

    def _layouts_for(self, leading: torch.Size) -> tuple[int, list[Any]]:
        samples, layouts = leading.numel(), []
        for view, dtype in zip(self.table["outputs"], self._dtypes, strict=True):
            like = torch.empty_strided(*layout_at(view, samples), device="meta")
            like = like.unflatten(0, leading) if self.axes > 1 else like
            layouts.append((tuple(like.shape), like.stride(), dtype))
        if len(self._layouts) > _MOST_KNOWN_SIZES:
            self._layouts.clear()
        return self._layouts.setdefault(leading, (samples, layouts))

    def summary(self) -> str:
        kernels = len(self.table["calls"]) - self.left_to_torch.total()
        rest = ", ".join(f"{count} × {name}" for name, count in self.left_to_torch.most_common())
        counts = f"{self.folded} operators folded, {kernels} kernels in C++"
        if self.axes:
            counts += f" for up to {self.table['most_samples']} samples at a time"
        return f"{counts}; torch runs {rest}" if rest else f"{counts}, in one call"

    def __str__(self) -> str:
        inputs, outputs = (f"{end} {as_text(self.table[end])}" for end in ("inputs", "outputs"))
        return "\n".join([inputs, *map(as_text, self.table["calls"]), outputs])


def _as_rows(tensors: list[Tensor], leading: torch.Size) -> list[Tensor]:
    """With one axis in place of several leading ones."""
    if leading.numel() == 1:
        raise Unplannable("it has seen no batch of two or more")
    if len(leading) == 1:
        return tensors
    if not all(x.shape[: len(leading)] == leading and x.is_contiguous() for x in tensors):
        raise Unplannable("its results have other leading axes")
    return [x.view(-1, *x.shape[len(leading) :]) for x in tensors]
