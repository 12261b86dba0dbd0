"""Measures a case as docs/benchmarks.md describes: check first, then interleaved medians."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsfast.backends.selection import call_on, select
from tsfast.bench.cases import Case, Workload
from tsfast.bench.timing import (
    COPY_FLOATS,
    MATMUL_SIZE,
    MatmulCounter,
    interleaved_medians,
    limit_probes,
)
from tsfast.host.isolation import forget_peak, watch_memory
from tsfast.host.private import compile_errors
from tsfast.host.system import keep_memory
from tsfast.reference import experts
from tsfast.samples.comparison import kernel_masks, relative_error

# Both sides are float32 here, and one ReLU that rounds to the other side of zero shows.
AGREEMENT = 2e-3
_LONE_STEP = 2.0  # seconds; such a step's buffers go back to the system, so a second adds nothing
VARIANTS = ("eager", "compiled", "tsfast")


@dataclass(frozen=True)
class Measurement:
    """Median seconds of each variant, and the limits that the same run measured."""

    seconds: dict[str, float]
    flops: int
    moved_bytes: int
    matmul_rate: float
    copy_rate: float
    default_allocator: float | None = None  # the speed-up under it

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
    forward = workload.baseline or workload.forward
    if name == "compiled":
        torch.compiler.reset()
        forward = _compiled(forward)
    return functools.partial(call_on, "reference", workload.step, forward)


def _compiled(forward: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """The loop over experts stays eager: its sizes change, and it would compile at every step."""
    compiled, plain = torch.compile(forward, dynamic=False), experts.chosen_experts
    uncompiled = torch.compiler.disable(plain)

    def run() -> Tensor:
        experts.chosen_experts = uncompiled
        try:
            return compiled()
        finally:
            experts.chosen_experts = plain

    return run


def warm_up(step: Callable[[], Any]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
        step()


def _compared(
    workload: Workload, seed: int, counter: MatmulCounter | None = None
) -> tuple[list[Tensor], float, float]:
    """Our results, and the worst error: of gradients over the largest norm, then their own."""
    torch.manual_seed(seed)
    ours = workload.step()
    torch.manual_seed(seed)
    with kernel_masks(select(workload.inputs[0])), counter or contextlib.nullcontext():
        theirs = call_on("reference", workload.step)
    sizes = np.array([float(x.norm()) for x in theirs])
    largest = max(1e-297, max(sizes[1:], default=sizes[0]))
    # A gradient that is zero in exact arithmetic is judged against the largest one.
    floor = 1e-3 * largest
    errors = np.array([relative_error(a, b, floor) for a, b in zip(ours, theirs, strict=True)])
    lenient = errors[1:] * np.maximum(sizes[1:], floor) / largest
    return ours, float(np.max([errors[0], *lenient])), float(errors.max())


def check_agreement(workload: Workload, counter: MatmulCounter | None = None) -> int:
    """Raises unless tsfast matches the reference. Returns the bytes that a step must move.

    One ReLU that rounds to the other side of zero shows in a small gradient. So those alone may
    agree under other dropout masks instead, once the output has agreed, and every gradient
    when judged against the largest one.
    """
    ours, error, worst = _compared(workload, 0, counter)
    if error <= AGREEMENT < worst:
        error = _compared(workload, 1)[2]
    if not error <= AGREEMENT:
        raise AssertionError(f"tsfast differs from the reference by {error:.1e}: not timed")
    incoming = ours[:1] if workload.leaves else []
    return sum(x.nbytes for x in (*workload.inputs, *ours, *incoming))


def _runs(workload: Workload, variants: Sequence[str]) -> dict[str, Callable[[], Any]]:
    runs = {name: variant(workload, name) for name in variants}
    if "compiled" in runs:
        try:
            warm_up(runs["compiled"])
        except compile_errors() as error:
            warnings.warn(f"torch.compile failed on the reference: {error}", stacklevel=2)
            del runs["compiled"]
    return runs


def time_variants(
    case: Case, variants: Sequence[str], device: str, seconds: float, rounds: int
) -> dict[str, float]:
    """The median seconds of each. tsfast and eager, if both are there, must first agree."""
    keep_memory()
    workload = case.build(device)
    if {"tsfast", "eager"} <= set(variants):
        check_agreement(workload)
    return interleaved_medians(_runs(workload, variants), device, seconds, rounds)


def measure(
    case: Case, device: str = "cpu", seconds: float = 4.0, compiled: bool = True, rounds: int = 5
) -> Measurement:
    workload = case.build(device)
    counter = MatmulCounter()
    moved_bytes = check_agreement(workload, counter)
    runs = _runs(workload, [name for name in VARIANTS if compiled or name != "compiled"])
    usual = interleaved_medians(runs, device, seconds / 3, max(1, rounds // 2))
    keep_memory()
    for run in [
        *runs.values()
    ] * 2:  # the heap grows for a few steps, and page faults are expensive
        run()
    times = interleaved_medians({**runs, **limit_probes(device)}, device, seconds, rounds)
    rates = 2 * MATMUL_SIZE**3 / times.pop("matmul"), 8 * COPY_FLOATS / times.pop("copy")
    return Measurement(
        times, counter.flops, moved_bytes, *rates, Measurement(usual, 0, 0, *rates).speedup
    )


def peak_memory(case: Case, name: str, device: str = "cpu") -> int | None:
    """Peak bytes of a variant, weights and inputs included. Call it through `isolated`."""
    # What it takes to start the autograd engine, and the compiler, counts as idle.
    start = torch.compile(torch.square) if name == "compiled" else torch.square
    start(torch.ones(8, requires_grad=True)).backward(torch.ones(8))
    peak = watch_memory(device)
    step, started = variant(case.build(device), name), time.perf_counter()
    warm_up(step)
    if name == "compiled":
        forget_peak(device)
    if name == "compiled" or time.perf_counter() - started < _LONE_STEP:
        step()
    return peak()
