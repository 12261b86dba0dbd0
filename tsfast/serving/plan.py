"""A recorded pass for one set of shapes, with a place in one buffer for each of its values."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tsfast.backends import native
from tsfast.host.private import (
    profiler_is_on,
    profiler_range,
    schema_of,
    storage_key,
    tree_map_only,
)
from tsfast.reference.precision import autocasting
from tsfast.serving.constants import Constants
from tsfast.serving.fold import folded, packed
from tsfast.serving.lower import NATIVE_DTYPES, Lowering
from tsfast.serving.record import Recording, Step, tensors_in

Replay = Callable[[list[Tensor], list[Tensor]], None]


class Plan:
    """It serves tensors like `inputs`, all contiguous. Each busy thread has its own buffer."""

    def __init__(
        self,
        recording: Recording,
        inputs: list[Tensor],
        results: list[Tensor],
        constants: Constants,
    ) -> None:
        lowering, varies = Lowering(recording), recording.varies
        checked = [x for check in recording.checks for x in check.tensors]
        outputs = [x if _is_dense(x) else lowering.dense(x) for x in (*results, *checked)]
        steps = [packed(step, varies) for step in folded(lowering.steps, outputs, varies)]
        self.folded = recording.folded + len(lowering.steps) - len(steps)
        self.kernels = sum(isinstance(step.function, str) for step in steps)
        self.left_to_torch = [str(s.function) for s in steps if not isinstance(s.function, str)]
        places, self.nbytes = _places(steps, inputs, outputs, varies)

        def located(x: Tensor) -> Any:
            return _Located(x, places[storage_key(x)]) if varies(x) else constants.shared(x)

        parts = [(s.function, s.args, s.kwargs, s.results) for s in steps]
        self._program = tree_map_only(Tensor, located, (inputs, outputs, parts))
        self._like = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="cpu") for x in outputs
        ]
        self._checks, self._result_count = recording.checks, len(results)
        self._idle: collections.deque[Replay] = collections.deque()

    def serve(self, inputs: list[Tensor]) -> list[Tensor] | None:
        """The results, or None if the model's code would take another path for these values."""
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
        if not self._checks:
            return outputs
        rest = iter(outputs[self._result_count :])
        for check in self._checks:
            if check.operator(*[next(rest) for _ in check.tensors], *check.options) != check.wanted:
                return None
        return outputs[: self._result_count]

    def __str__(self) -> str:
        """One line for each step. `float32[2, 3]@64` lies at that byte of the buffer."""
        inputs, outputs, steps = self._program
        lines = [f"inputs {_shown(inputs)}"]
        for function, args, kwargs, results in steps:
            call = f"{_name(function)}({_shown([*args, *kwargs.values()])})"
            lines.append(f"{_shown(results)} = {call}" if results else call)
        lines += [f"check that {_name(x.operator)} gives {x.wanted}" for x in self._checks]
        return "\n".join([*lines, f"outputs {_shown(outputs)}"])

    def _bound(self) -> Replay:
        with torch.inference_mode(False):
            buffer = torch.empty(self.nbytes, dtype=torch.uint8, device="cpu")
            inputs, outputs, steps = tree_map_only(
                _Located, lambda x: x.within(buffer), self._program
            )
        if not self.left_to_torch and all(x.dtype in NATIVE_DTYPES for x in inputs + outputs):
            return _sequence(steps, inputs, outputs).replay
        calls: list[Callable[[], Any]] = []
        for is_kernel, run in itertools.groupby(steps, lambda step: isinstance(step[0], str)):
            if is_kernel:
                calls.append(functools.partial(_sequence(list(run), [], []).replay, [], []))
            else:
                calls += [functools.partial(_run_operator, *step) for step in run]

        def replay(given: list[Tensor], wanted: list[Tensor]) -> None:
            if autocasting(buffer):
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


class _Located:
    """A view of the part of the buffer that starts at byte `place`."""

    def __init__(self, x: Tensor, place: int) -> None:
        self.layout = x.shape, x.stride(), place // x.itemsize + x.storage_offset()
        self.dtype, self.conjugate = x.dtype, x.is_conj()
        self.shape, self.place = x.shape, place + x.storage_offset() * x.itemsize

    def within(self, buffer: Tensor) -> Tensor:
        view = buffer.view(self.dtype).as_strided(*self.layout)
        return view.conj() if self.conjugate else view


def _name(function: Any) -> str:
    return function if isinstance(function, str) else f"torch {schema_of(function).name}"


def _shown(items: Sequence[Any]) -> str:
    def text(x: Any) -> str:
        if isinstance(x, _Located | Tensor):
            where = f"@{x.place}" if isinstance(x, _Located) else " constant"
            return f"{str(x.dtype).removeprefix('torch.')}{list(x.shape)}{where}"
        return f"[{_shown(x)}]" if isinstance(x, list | tuple) else str(getattr(x, "name", x))

    return ", ".join(map(text, items))


def _is_dense(x: Tensor) -> bool:
    return x.permute(sorted(range(x.dim()), key=x.stride, reverse=True)).is_contiguous()


def _places(
    steps: Sequence[Step], inputs: list[Tensor], outputs: list[Tensor], varies: Callable[..., bool]
) -> tuple[dict[int, int], int]:
    """The lowest free place for each storage, for as long as it is needed, and the bytes in all."""
    uses = [[x for x in xs if varies(x)] for xs in (inputs, *map(Step.tensors, steps), outputs)]
    last = {storage_key(x): time for time, tensors in enumerate(uses) for x in tensors}
    places: dict[int, int] = {}
    taken: list[tuple[int, int, int]] = []  # start, end, time of last use
    total = 0
    for time, tensors in enumerate(uses):
        taken = [span for span in taken if span[2] >= time]
        for x in tensors:
            if (key := storage_key(x)) in places:
                continue
            size, place = (x.untyped_storage().nbytes() // 64 + 1) * 64, 0
            for start, end, _ in sorted(taken):
                if place + size <= start:
                    break
                place = end
            places[key], total = place, max(total, place + size)
            taken.append((place, place + size, last[key]))
    return places, total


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
