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
    storage_key,
    tree_flatten,
    tree_map_only,
    tree_unflatten,
)
from tsfast.integrations.freezing.folding import Packer, folded
from tsfast.integrations.freezing.lowering import NATIVE_DTYPES, Lowering
from tsfast.integrations.freezing.recording import Step, Unplannable, record, tensors_in
from tsfast.reference.precision import autocasting

_PLAIN = (Tensor, int, float, str, type(None))

Replay = Callable[[list[Tensor], list[Tensor]], None]


class Plan:
    """It serves tensors like `inputs`, all contiguous. Each busy thread has its own buffer."""

    def __init__(self, forward: Callable[[], Any], inputs: list[Tensor], packer: Packer) -> None:
        recording, result = record(forward, inputs)
        self._leaves, self._structure = tree_flatten(result)
        if not all(isinstance(leaf, _PLAIN) for leaf in self._leaves):
            raise Unplannable(f"it returns a {type(result).__name__} that may hold tensors")
        lowering = Lowering(recording)
        outputs = [x if _is_dense(x) else lowering.dense(x) for x in tensors_in(self._leaves)]
        steps = folded(lowering.steps, outputs, recording.varies)
        self.folded = recording.folded + len(lowering.steps) - len(steps)
        steps = [packer.finished(step, recording.varies) for step in steps]
        self.kernels = sum(isinstance(step.function, str) for step in steps)
        self.left_to_torch = [str(s.function) for s in steps if not isinstance(s.function, str)]
        places, self.nbytes = _places(steps, inputs, outputs, recording.varies)

        def located(x: Tensor) -> Any:
            return _Located(x, places[storage_key(x)]) if recording.varies(x) else x

        parts = [(s.function, s.args, s.kwargs, s.results) for s in steps]
        self._program = tree_map_only(Tensor, located, (inputs, outputs, parts))
        self._like = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="cpu") for x in outputs
        ]
        self._leaves = [Tensor if isinstance(leaf, Tensor) else leaf for leaf in self._leaves]
        self._is_one_tensor = isinstance(result, Tensor)
        self._idle: collections.deque[Replay] = collections.deque()

    def serve(self, inputs: list[Tensor]) -> Any:
        try:
            replay = self._idle.pop()
        except IndexError:
            replay = self._bound()
        outputs = [*map(torch.empty_like, self._like)]
        try:
            replay(inputs, outputs)
        finally:
            self._idle.append(replay)
        if self._is_one_tensor:
            return outputs[0]
        rest = iter(outputs)
        return tree_unflatten(
            [next(rest) if x is Tensor else x for x in self._leaves], self._structure
        )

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

    def within(self, buffer: Tensor) -> Tensor:
        view = buffer.view(self.dtype).as_strided(*self.layout)
        return view.conj() if self.conjugate else view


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
