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
from tsfast.host.private import (
    profiler_is_on,
    profiler_range,
    storage_key,
    tree_map_only,
)
from tsfast.reference.precision import autocasting
from tsfast.serving.buffer import Located, places_of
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
from tsfast.serving.steps import tensors_in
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
        builder = lowered(recording.steps, outputs)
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
        calls = [call for step in steps for call in calls_for(step, constants)]
        self.folded = recording.folded + max(0, len(builder.steps) - len(steps))
        self.kernels = sum(call.is_kernel for call in calls)
        self.left_to_torch = [_name(call.function) for call in calls if not call.is_kernel]
        places, self.nbytes = places_of(calls, inputs, outputs)
        if self.nbytes > MOST_BUFFER_BYTES:
            raise Unplannable(TOO_LARGE)

        def located(x: Tensor) -> Any:
            return Located(x, places[storage_key(x)]) if varies(x) else constants.shared(x)

        parts = [
            (x.function, *tree_map_only(Tensor, located, (x.args, x.kwargs, x.results)))
            for x in calls
        ]
        self._program: Any = *tree_map_only(Tensor, located, (inputs, outputs)), parts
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
        inputs, outputs, steps = self._program
        lines = [f"inputs {_shown(inputs)}"]
        for function, args, kwargs, results in steps:
            call = f"{_name(function)}({_shown([*args, *kwargs.values()])})"
            lines.append(f"{_shown(results)} = {call}" if results else call)
        return "\n".join([*lines, f"outputs {_shown(outputs)}"])

    def _in_new_buffer(self) -> Any:
        """The steps, the inputs and the outputs."""
        with torch.inference_mode(False):
            buffer = torch.empty(self.nbytes, dtype=torch.uint8, device="cpu")
            inputs, outputs, steps = tree_map_only(
                Located, lambda x: x.within(buffer), self._program
            )
        return steps, inputs, outputs

    def _bound(self) -> Replay:
        if self.samples < self.batch:
            count = min(torch.get_num_threads(), math.ceil(self.batch / self.samples))
            lanes = [_sequence(*self._in_new_buffer()) for _ in range(count)]
            return functools.partial(native.replay_in_parts, lanes, self.batch, self.samples)
        steps, inputs, outputs = self._in_new_buffer()
        if not self.left_to_torch and all(x.dtype in NATIVE_DTYPES for x in inputs + outputs):
            return _sequence(steps, inputs, outputs).replay
        calls: list[Callable[[], Any]] = []
        for is_kernel, run in itertools.groupby(steps, lambda step: isinstance(step[0], str)):
            if is_kernel:
                calls.append(functools.partial(_sequence(list(run), [], []).replay, [], []))
            else:
                calls += [functools.partial(_run_operator, *step) for step in run]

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


def _shown(items: Sequence[Any]) -> str:
    def text(x: Any) -> str:
        if isinstance(x, Located | Tensor):
            where = f"@{x.place}" if isinstance(x, Located) else " constant"
            return f"{str(x.dtype).removeprefix('torch.')}{list(x.shape)}{where}"
        return f"[{_shown(x)}]" if isinstance(x, list | tuple) else str(getattr(x, "name", x))

    return ", ".join(map(text, items))


def _sequence(steps: Sequence[Any], inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    sequence, kernels = native.Sequence(inputs, outputs), native.cpu_kernels()
    for name, args, *_ in steps:
        sequence.append(kernels[name], tuple(args))
    return sequence


def _run_operator(op: Any, args: Any, kwargs: Any, results: Sequence[Tensor | None]) -> None:
    found = op(*args, **kwargs)
    for own, x in zip(
        results, [found] if type(found) is Tensor else tensors_in(found), strict=False
    ):
        if own is not None:
            own.copy_(x)
