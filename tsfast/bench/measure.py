"""Measures a case as docs/benchmarks.md describes: check first, then interleaved medians."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.selection import call_on, select
from tsfast.bench.cases import Case, Workload
from tsfast.bench.table import NO_FIT
from tsfast.bench.timing import MatmulCounter, beside_the_peaks, interleaved_medians
from tsfast.host.private import compile_errors
from tsfast.host.processes import forget_peak, in_fresh_process, watch_memory
from tsfast.host.system import keep_memory
from tsfast.reference import experts
from tsfast.runtime.compare import Tolerance, compare
from tsfast.samples.comparison import kernel_masks

# Both sides are float32 here, and one ReLU that rounds to the other side of zero shows.
AGREEMENT = 2e-3
_LONE_STEP = 2.0  # seconds; such a step's buffers go back to the system, so a second adds nothing
VARIANTS = ("eager", "compiled", "tsfast")


@dataclass(frozen=True)
class Measurement:
    seconds: dict[str, float]  # the median of each variant
    default_allocator: float  # the speed-up under it
    share_of_peak: str

    @property
    def baseline(self) -> float:
        return self.seconds["tsfast"] * self.speedup

    @property
    def speedup(self) -> float:
        return speedup(self.seconds)


def speedup(seconds: dict[str, float]) -> float:
    """Of tsfast, over the fastest other variant."""
    return min(time for name, time in seconds.items() if name != "tsfast") / seconds["tsfast"]


def variant(workload: Workload, name: str, mode: str | None = None) -> Callable[[], list[Tensor]]:
    """One step as "tsfast", "eager" (the reference) or "compiled" (the same, in that `mode`)."""
    if name == "tsfast":
        return workload.step
    forward = workload.baseline or workload.forward
    if name == "compiled":
        torch.compiler.reset()
        forward = _compiled(forward, mode)
    return functools.partial(call_on, "reference", workload.step, forward)


def _compiled(forward: Callable[[], Tensor], mode: str | None) -> Callable[[], Tensor]:
    """The loop over experts stays eager: its sizes change, and it would compile at every step."""
    compiled, plain = torch.compile(forward, dynamic=False, mode=mode), experts.chosen_experts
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


def check_agreement(workload: Workload, counter: MatmulCounter | None = None) -> int:
    """Raises unless tsfast matches the reference. Returns the bytes that a step must move.

    One ReLU that rounds to the other side of zero shows in a small gradient. So those alone may
    agree under other dropout masks instead, if they agree when judged against the largest one.
    """

    def both(seed: int, counting: Any) -> tuple[list[Tensor], list[Tensor]]:
        torch.manual_seed(seed)
        ours = workload.step()
        torch.manual_seed(seed)
        with kernel_masks(select(workload.inputs[0])), counting or contextlib.nullcontext():
            return ours, call_on("reference", workload.step)

    def difference(ours: list[Tensor], theirs: list[Tensor], floor: float) -> str | None:
        tolerance = Tolerance(AGREEMENT, floor)
        gradients = compare({"gradient": ours[1:]}, {"gradient": theirs[1:]}, tolerance)
        return compare(ours[0], theirs[0], tolerance) or gradients

    ours, theirs = both(0, counter)
    found = difference(ours, theirs, floor=1)
    if not found and difference(ours, theirs, floor=1e-3):
        found = difference(*both(1, None), floor=1e-3)
    if found:
        raise AssertionError(f"against the reference, tsfast's {found}: not timed")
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


def over_eager(case: Case, device: str, seconds: float, rounds: int) -> float:
    return speedup(time_variants(case, ["eager", "tsfast"], device, seconds, rounds))


def measure(
    case: Case, device: str = "cpu", seconds: float = 4.0, rounds: int = 5, compiled: bool = True
) -> Measurement:
    workload, counter = case.build(device), MatmulCounter()
    moved_bytes = check_agreement(workload, counter)
    runs = _runs(workload, [name for name in VARIANTS if compiled or name != "compiled"])
    usual = interleaved_medians(runs, device, seconds / 3, max(1, rounds // 2))
    times, rates = beside_the_peaks(runs, device, seconds, rounds)
    least, bound = max(
        (counter.flops / rates["matmul"], "matmul"), (moved_bytes / rates["copy"], "copy")
    )
    return Measurement(times, speedup(usual), f"{least / times['tsfast']:.0%} {bound}")


def peak_memory(case: Case, name: str, device: str = "cpu") -> int | None:
    """Peak bytes of a variant, weights and inputs included. Call it through `in_fresh_process`."""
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


def megabytes(case: Case, name: str, device: str) -> float | str:
    """`peak_memory` in a fresh process, or why there is none."""
    try:
        size = in_fresh_process(peak_memory, case, name, device)
    except MemoryError:
        return NO_FIT
    except RuntimeError:
        if name != "compiled":
            raise
        return "compile failed"
    return "unknown" if size is None else size / 1e6
