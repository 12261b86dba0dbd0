"""A recorded pass for one set of shapes, with a place in one buffer for each of its values."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import profiler_is_on, profiler_range, storage_key
from tsfast.reference.precision import autocasting
from tsfast.runtime.program import Step, view_on
from tsfast.runtime.recorder import start_of
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.serving.attention import with_faster_attention
from tsfast.serving.buffer import places_of
from tsfast.serving.builder import NATIVE_DTYPES
from tsfast.serving.constants import Constants
from tsfast.serving.emit import calls_for
from tsfast.serving.flow import rewritten, without_dead_steps
from tsfast.serving.fold import fold
from tsfast.serving.fuse import fuse_formulas, skip_copies
from tsfast.serving.lower import lowered
from tsfast.serving.operators.primitives import with_small_mlps_as_matmuls
from tsfast.serving.record import MOST_BUFFER_BYTES, TOO_LARGE, Check, Recording, Unplannable
from tsfast.serving.split import split
from tsfast.serving.steps import Kernel, Matmul
from tsfast.serving.views import is_dense, varies

Replay = Callable[[list[Tensor], list[Tensor]], None]

_REWRITES = skip_copies, fold, fuse_formulas, fuse_formulas, skip_copies


class Plan:
    """It serves tensors like `inputs`, all contiguous. Each busy thread has its own buffer."""

    def __init__(
        self,
        recording: Recording,
        inputs: list[Tensor],
        results: list[Tensor],
        constants: Constants,
    ) -> None:
        inputs, outputs = ([*map(recording.in_plan, xs)] for xs in (inputs, results))
        builder = lowered(recording.program.steps, outputs)
        outputs = [x if is_dense(x) else builder.dense(x) for x in outputs]
        self._like = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="cpu") for x in outputs
        ]
        steps = without_dead_steps(builder.steps, outputs)
        self.batch = self.samples = 1  # of a request, and of those that the steps take at once
        if smaller := split(steps, inputs, outputs):
            self.batch = len(inputs[0])
            self.samples, steps, inputs, outputs = smaller
        steps = with_small_mlps_as_matmuls(steps)
        for rewrite in _REWRITES:
            steps = rewritten(steps, outputs, rewrite)
        steps = with_faster_attention(steps, outputs)
        self.is_rounded = any(isinstance(x, Matmul) and x.packed for x in steps)
        calls = [call for step in steps for call in calls_for(step, constants)]
        self.folded = recording.folded + max(0, len(builder.steps) - len(steps))
        self.left_to_torch = [_name(call.function) for call in calls if not _is_kernel(call)]
        self.kernels = len(calls) - len(self.left_to_torch)
        self._places, self.nbytes = places_of(calls, inputs, outputs)
        if self.nbytes > MOST_BUFFER_BYTES:
            raise Unplannable(TOO_LARGE)
        self._steps, self._inputs, self._outputs = _with_tensors(
            calls, inputs, outputs, lambda x: x if varies(x) else constants.shared(x)
        )
        self._idle: collections.deque[Replay] = collections.deque()

    def serve(self, inputs: list[Tensor]) -> list[Tensor]:
        """Raises an error if the model's code would take another path for these values."""
        try:
            replay = self._idle.pop()
        except IndexError:
            replay = self._bound()
        outputs = [*map(torch.empty_like, self._like)]
        try:
            if profiler_is_on():
                with profiler_range("tsfast::plan"):
                    replay(inputs, outputs)
            else:
                replay(inputs, outputs)
        finally:
            self._idle.append(replay)
        return outputs

    def __str__(self) -> str:
        """One line for each step. `float32[2, 3]@64` lies at that byte of the buffer."""
        lines = [f"inputs {self._shown(self._inputs)}"]
        for step in self._steps:
            call = f"{_name(step.function)}({self._shown([*step.args, *step.kwargs.values()])})"
            results = leaves(step.results)
            lines.append(f"{self._shown(results)} = {call}" if results else call)
        return "\n".join([*lines, f"outputs {self._shown(self._outputs)}"])

    def _shown(self, items: Sequence[Any]) -> str:
        def text(x: Any) -> str:
            if isinstance(x, Tensor):
                where = (
                    f"@{self._places[storage_key(x)] + start_of(x)}" if varies(x) else " constant"
                )
                return f"{str(x.dtype).removeprefix('torch.')}{list(x.shape)}{where}"
            return f"[{self._shown(x)}]" if isinstance(x, list | tuple) else str(x)

        return ", ".join(map(text, items))

    @torch.inference_mode(False)
    def _in_new_buffer(self) -> Any:
        """The steps, the inputs and the outputs."""
        buffer = torch.empty(self.nbytes, dtype=torch.uint8, device="cpu").untyped_storage()

        def placed(x: Tensor) -> Tensor:
            return view_on(buffer, x, self._places[storage_key(x)]) if varies(x) else x

        return _with_tensors(self._steps, self._inputs, self._outputs, placed)

    def _bound(self) -> Replay:
        if self.samples < self.batch:
            count = min(torch.get_num_threads(), math.ceil(self.batch / self.samples))
            lanes = [_sequence(*self._in_new_buffer()) for _ in range(count)]
            return functools.partial(native.replay_in_parts, lanes, self.batch, self.samples)
        steps, inputs, outputs = self._in_new_buffer()
        if not self.left_to_torch and all(x.dtype in NATIVE_DTYPES for x in inputs + outputs):
            return _sequence(steps, inputs, outputs).replay
        calls: list[Callable[[], Any]] = []
        for is_kernel, run in itertools.groupby(steps, _is_kernel):
            if is_kernel:
                calls.append(functools.partial(_sequence(list(run), [], []).replay, [], []))
            else:
                calls += [
                    functools.partial(_run_operator, step, _outputs(step.results)) for step in run
                ]

        def replay(given: list[Tensor], wanted: list[Tensor]) -> None:
            if autocasting(inputs[0]):
                with torch.autocast("cpu", enabled=False):
                    return replay(given, wanted)
            for own, x in zip(inputs, given, strict=True):
                own.copy_(x.detach())
            for call in calls:
                call()
            for y, own in zip(wanted, outputs, strict=True):
                y.copy_(own)
            return None

        return replay


def _name(function: Any) -> str:
    return str(function.operator if isinstance(function, Check) else function)


def _is_kernel(step: Step) -> bool:
    return isinstance(step, Kernel)


def _with_tensors(steps: Sequence[Step], inputs: Any, outputs: Any, change: Any) -> Any:
    """Only what a replay needs of the steps is kept."""
    parts = [(step.args, step.kwargs, step.results) for step in steps]
    parts, inputs, outputs = map_leaves((parts, inputs, outputs), Tensor, change)
    return (
        [type(x)(x.function, *part) for x, part in zip(steps, parts, strict=True)],
        inputs,
        outputs,
    )


def _sequence(steps: Sequence[Any], inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    sequence, kernels = native.Sequence(inputs, outputs), native.cpu_kernels()
    for step in steps:
        sequence.append(kernels[step.function], tuple(step.args))
    return sequence


def _outputs(result: Any) -> list[Tensor | None]:
    return [result] if type(result) is Tensor else leaves(result, Tensor | None)


def _run_operator(step: Step, places: Sequence[Any]) -> None:
    for own, x in zip(places, _outputs(step.function(*step.args, **step.kwargs)), strict=False):
        if own is not None:
            own.copy_(x)
