"""Measures a case as docs/benchmarks.md describes: check first, then interleaved medians."""

import contextlib
import dataclasses
import functools
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tsfast.backends.selection import call_on, select
from tsfast.bench.cases import Case, Workload
from tsfast.bench.limit import Limit, MatmulCounter
from tsfast.bench.table import NO_FIT
from tsfast.bench.timing import interleaved_medians, interleaved_times
from tsfast.host.private import compile_errors
from tsfast.host.processes import forget_peak, in_fresh_process, watch_memory
from tsfast.host.system import keep_memory
from tsfast.reference import experts
from tsfast.reference.precision import widen
from tsfast.runtime.compare import Tolerance, compare, relative_error
from tsfast.samples.comparison import kernel_masks

# Both sides are float32 here, and one ReLU that rounds to the other side of zero shows.
AGREEMENT = 2e-3
BFLOAT16_AGREEMENT = 1e-2  # where torch stays in complex64, and so has no error of its own
_ERROR_OVER_EAGER = 4
_LONE_STEP = 2.0  # seconds; such a step's buffers go back to the system, so a second adds nothing
VARIANTS = ("eager", "compiled", "tsfast")


@dataclass(frozen=True)
class Measurement:
    times: dict[str, list[float]]  # the seconds of each call, by variant
    errors: dict[str, float]
    default_allocator: float  # the speed-up under it
    limit: Limit
    device: str

    @property
    def seconds(self) -> dict[str, float]:
        return {name: statistics.median(times) for name, times in self.times.items()}

    @property
    def speedup(self) -> float:
        return speedup(self.seconds)

    def share_of_limit(self) -> str:
        return self.limit.share(self.seconds["tsfast"], self.device)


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


def _seeded_step(workload: Workload, name: str, seed: int = 0) -> list[Tensor]:
    """Each variant gets the dropout masks of the kernels."""
    torch.manual_seed(seed)
    with contextlib.nullcontext() if name == "tsfast" else kernel_masks(select(workload.inputs[0])):
        return workload.step() if name == "tsfast" else call_on("reference", workload.step)


def errors_against(
    exact: list[Tensor], results: dict[str, list[Tensor]], allowed: float = AGREEMENT
) -> dict[str, float]:
    """Each variant's error, in its output or its whole gradient. Raises if tsfast's is too large.

    In less precision than float32 eager is off too, and tsfast may be off by a few times as much.
    """

    def flat(step: list[Tensor]) -> list[Tensor]:
        return [step[0], *([torch.cat([x.flatten() for x in step[1:]])] if step[1:] else [])]

    errors = {name: max(map(relative_error, flat(x), flat(exact))) for name, x in results.items()}
    if not errors["tsfast"] <= allowed + _ERROR_OVER_EAGER * errors.get("eager", 0):
        raise AssertionError(f"tsfast's results differ by {errors['tsfast']:.1e}: not timed")
    return errors


def in_float32(workload: Workload) -> Workload:
    """Converts a workload of `InBFloat16`, and keeps the values of its inputs."""
    for x in workload.inputs:
        x.data = widen(x.data)
    return dataclasses.replace(workload, autocast=False)


def check_agreement(workload: Workload, exact: Workload | None = None) -> dict[str, float]:
    """Raises unless tsfast matches the reference, which in half precision is that of `exact`."""
    ours, theirs = _seeded_step(workload, "tsfast"), _seeded_step(workload, "eager")
    if exact:
        results = {"eager": theirs, "tsfast": ours}
        return errors_against(_seeded_step(exact, "eager"), results, BFLOAT16_AGREEMENT)
    errors = errors_against(theirs, {"tsfast": ours})
    # Each gradient must match too. One ReLU that rounds to the other side of zero shows in a small
    # one, so there is a second try with other dropout masks.
    tolerance = Tolerance(AGREEMENT, floor=1e-3)
    if compare(ours, theirs, tolerance):
        ours, theirs = _seeded_step(workload, "tsfast", 1), _seeded_step(workload, "eager", 1)
        if difference := compare(ours, theirs, tolerance):
            raise AssertionError(f"against the reference, tsfast's {difference}: not timed")
    return errors


def _limit(workload: Workload) -> Limit:
    with MatmulCounter() as counter:
        results = call_on("reference", workload.step)
    incoming = results[:1] if workload.leaves else []
    moved_bytes = sum(x.nbytes for x in (*workload.inputs, *results, *incoming))
    return Limit(counter.flops, moved_bytes, "bfloat16" if workload.autocast else "float32")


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
    case: Case, device: str = "cpu", seconds: float = 4.0, rounds: int = 5, compiled: bool = True
) -> Measurement:
    """Call it in a fresh process, which still has the default allocator."""
    workload = case.build(device)
    exact = in_float32(case.build(device)) if workload.autocast else None
    errors, limit = check_agreement(workload, exact), _limit(workload)
    del exact
    runs = _runs(workload, [name for name in VARIANTS if compiled or name != "compiled"])
    runs["tsfast"]()  # records its call plans
    usual = speedup(interleaved_medians(runs, device, seconds / 3, max(1, rounds // 2)))
    keep_memory()
    for run in [*runs.values()] * 2:  # the heap grows for a few steps, with page faults
        run()
    return Measurement(
        interleaved_times(runs, device, seconds, rounds), errors, usual, limit, device
    )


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
