"""Measures a case as docs/benchmarks.md describes: check first, then interleaved medians."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast import use_backend
from tsfast.backends import select
from tsfast.bench.cases import Case, Workload
from tsfast.bench.timing import (
    COPY_FLOATS,
    MATMUL_SIZE,
    MatmulCounter,
    interleaved_medians,
    limit_probes,
)
from tsfast.isolation import watch_memory
from tsfast.samples.comparison import kernel_masks, relative_error

# Both sides are float32 here, and one ReLU that rounds to the other side of zero shows.
AGREEMENT = 2e-3


@dataclass(frozen=True)
class Measurement:
    """Median seconds of each variant, and the limits that the same run measured."""

    seconds: dict[str, float]
    flops: int
    moved_bytes: int
    matmul_rate: float
    copy_rate: float

    @property
    def baseline(self) -> float:
        return min(time for name, time in self.seconds.items() if name != "tsfast")

    @property
    def speedup(self) -> float:
        return self.baseline / self.seconds["tsfast"]

    @property
    def bound(self) -> str:
        by_matmul = self.flops / self.matmul_rate > self.moved_bytes / self.copy_rate
        return "matmul" if by_matmul else "copy"

    @property
    def share_of_limit(self) -> float:
        least = max(self.flops / self.matmul_rate, self.moved_bytes / self.copy_rate)
        return least / self.seconds["tsfast"]


def variant(workload: Workload, name: str) -> Callable[[], list[Tensor]]:
    """One step as "tsfast", "eager" (the reference) or "compiled" (the same, by torch.compile)."""
    if name == "tsfast":
        return workload.step
    forward = workload.forward
    if name == "compiled":
        torch.compiler.reset()
        forward = torch.compile(forward, dynamic=False)

    def step() -> list[Tensor]:
        with use_backend("reference"):
            return workload.step(forward)

    return step


def warm_up(step: Callable[[], Any]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
        step()


def check_agreement(workload: Workload) -> int:
    """Raises unless tsfast matches the reference. Returns the bytes that a step must move."""
    torch.manual_seed(0)
    ours = workload.step()
    torch.manual_seed(0)
    with kernel_masks(select(workload.inputs[0])):
        theirs = variant(workload, "eager")()
    # A gradient that is zero in exact arithmetic is judged against the largest one.
    floor = 1e-3 * max(float(x.norm()) for x in theirs[1:] or theirs)
    error = max(map(functools.partial(relative_error, floor=floor), ours, theirs))
    if not error <= AGREEMENT:
        raise AssertionError(f"tsfast differs from the reference by {error:.1e}: not timed")
    incoming = ours[:1] if workload.leaves else []
    return sum(x.nbytes for x in (*workload.inputs, *ours, *incoming))


def measure(
    case: Case, device: str = "cpu", seconds: float = 4.0, compiled: bool = True, rounds: int = 5
) -> Measurement:
    workload = case.build(device)
    moved_bytes = check_agreement(workload)
    runs = {
        name: variant(workload, name) for name in ("tsfast", "eager", "compiled")[: 2 + compiled]
    }
    with MatmulCounter() as counter:
        runs["eager"]()
    if compiled:
        try:
            warm_up(runs["compiled"])
        except torch._dynamo.exc.TorchDynamoException as error:
            warnings.warn(f"torch.compile failed on the reference: {error}", stacklevel=2)
            del runs["compiled"]
    times = interleaved_medians({**runs, **limit_probes(device)}, device, seconds, rounds)
    rates = 2 * MATMUL_SIZE**3 / times.pop("matmul"), 8 * COPY_FLOATS / times.pop("copy")
    return Measurement(times, counter.flops, moved_bytes, *rates)


def peak_memory(case: Case, name: str, device: str = "cpu") -> int | None:
    """Peak bytes of a variant, weights and inputs included. Call it through `isolated`."""
    torch.ones(1, requires_grad=True).backward(torch.ones(1))  # the engine's start-up is idle level
    peak = watch_memory(device)
    step = variant(case.build(device), name)
    for _ in range(2):
        warm_up(step)
    return peak()
