"""Measures a case as docs/benchmarks.md describes: check first, then interleaved medians."""

import contextlib
import functools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from tsfast.backends.selection import call_on, select
from tsfast.bench.cases import Case, Workload
from tsfast.bench.limit import share_of_limit
from tsfast.bench.table import NO_FIT, Row, Settings
from tsfast.host.private import compile_errors
from tsfast.host.processes import forget_peak, in_fresh_process, watch_memory
from tsfast.host.system import keep_memory
from tsfast.host.timing import Runs, interleaved_medians, interleaved_times
from tsfast.reference import experts
from tsfast.reference.precision import widen
from tsfast.runtime.compare import Tolerance, compare, relative_error
from tsfast.samples.comparison import kernel_masks

# Both sides are float32 here, and one ReLU that rounds to the other side of zero shows.
AGREEMENT = 2e-3
BFLOAT16_AGREEMENT = 1e-2  # where torch stays in complex64, and so has no error of its own
_ERROR_OVER_EAGER = 4
_LONE_STEP = 2.0  # seconds; such a step's buffers go back to the system, so a second adds nothing


def speedup(seconds: dict[str, float]) -> float:
    """The fastest other variant's time over tsfast's."""
    return min(time for name, time in seconds.items() if name != "tsfast") / seconds["tsfast"]


def variant(workload: Workload, name: str, mode: str | None = None) -> Callable[[], list[Tensor]]:
    """One step as "tsfast", "eager" (the reference) or "compiled" (the same, in that `mode`)."""
    if name == "tsfast":
        return workload.step
    forward = workload.baseline or workload.reference or workload.forward
    if name == "compiled":
        torch.compiler.reset()
        warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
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


@contextlib.contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high" if allowed else "highest")
    try:
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=allowed):
            yield
    finally:
        torch.set_float32_matmul_precision(before)


def _error(step: list[Tensor], exact: list[Tensor]) -> float:
    """The relative error of the output or of the whole gradient, whichever is larger."""
    errors = [relative_error(step[0], exact[0])]
    if len(step) > 1:
        found, wanted = (torch.cat([x.flatten() for x in side[1:]]) for side in (step, exact))
        errors.append(relative_error(found, wanted))
    return max(errors)


def check_agreement(case: Case, device: str, warm_up_steps: int = 0) -> Row:
    """The errors against the reference in float32. Raises if tsfast's is too large.

    In less precision eager is off too, and tsfast may be off by a few times as much.
    """
    workload = case.build(device)
    for _ in range(warm_up_steps):
        workload.step()

    def ours(seed: int = 0) -> list[Tensor]:
        torch.manual_seed(seed)
        return workload.step()

    def theirs(seed: int = 0) -> list[Tensor]:
        torch.manual_seed(seed)
        with kernel_masks(select(workload.inputs[0])) if case.dropout else contextlib.nullcontext():
            return workload.reference_step()

    found, exact, errors = ours(), theirs(), {}
    if case.precision != "float32":
        for x in workload.inputs:
            x.data = widen(x.data)
        workload.autocast = False
        with tf32(False):
            eager, exact = exact, theirs()
        errors["eager error"] = _error(eager, exact)
    errors["tsfast error"] = error = _error(found, exact)
    allowed = BFLOAT16_AGREEMENT if case.autocast else AGREEMENT
    if not error <= allowed + _ERROR_OVER_EAGER * errors.get("eager error", 0):
        raise AssertionError(f"tsfast's results differ by {error:.1e}: not timed")
    # Each gradient must match too. One ReLU that rounds to the other side of zero shows in a small
    # one, so this needs a second try, with other dropout masks.
    each = Tolerance(AGREEMENT, floor=1e-3)
    is_suspect = case.precision == "float32" and case.dropout and compare(found, exact, each)
    if is_suspect and (difference := compare(ours(1), theirs(1), each)):
        raise AssertionError(f"against the reference, tsfast's {difference}: not timed")
    return errors


def _runs(workload: Workload, variants: Sequence[str]) -> Runs:
    runs = {name: variant(workload, name) for name in variants}
    if "compiled" in runs:
        try:
            runs["compiled"]()
        except compile_errors() as error:
            warnings.warn(f"torch.compile failed on the reference: {error}", stacklevel=2)
            del runs["compiled"]
    return runs


def time_variants(
    case: Case, variants: Sequence[str], device: str, seconds: float, rounds: int
) -> dict[str, float]:
    """The median seconds of each. tsfast and eager, if both are there, must first agree."""
    keep_memory()
    if {"tsfast", "eager"} <= set(variants):
        check_agreement(case, device)
    return interleaved_medians(_runs(case.build(device), variants), device, seconds, rounds)


def timings(workload: Workload, settings: Settings) -> Row:
    """The columns about time. "times" has the seconds of each call, by variant.

    Call it in a fresh process, which still has the default allocator.
    """
    device, seconds, rounds = settings.timing
    runs = _runs(workload, settings.variants)
    runs["tsfast"]()  # records its call plans
    usual = interleaved_medians(runs, device, seconds / 3, max(1, rounds // 2))
    keep_memory()
    for run in [*runs.values()] * 2:  # the heap grows for a few steps, with page faults
        run()
    times = interleaved_times(runs, device, seconds, rounds)
    medians = {name: statistics.median(calls) for name, calls in times.items()}
    return {
        **{f"{name} ms": 1e3 * median for name, median in medians.items()},
        "speed-up": speedup(medians),
        "default allocator": speedup(usual),
        "share of limit": share_of_limit(workload, medians["tsfast"], device),
        "times": times,
    }


def measure(case: Case, settings: Settings) -> Row:
    """Checks, and then gives the `timings` and the errors."""
    errors = check_agreement(case, settings.device)
    return timings(case.build(settings.device), settings) | errors


def peak_memory(case: Case, name: str, device: str = "cpu") -> int | None:
    """Peak bytes of a variant, weights and inputs included. Call it through `in_fresh_process`."""
    # What it takes to start the autograd engine, and the compiler, counts as idle.
    start = torch.compile(torch.square) if name == "compiled" else torch.square
    start(torch.ones(8, requires_grad=True)).backward(torch.ones(8))
    peak = watch_memory(device)
    step, started = variant(case.build(device), name), time.perf_counter()
    step()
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
