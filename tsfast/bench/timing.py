"""Interleaved timing, and the machine's peak rates."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

from tsfast.host.private import DispatchMode
from tsfast.host.system import keep_memory
from tsfast.ops.linear import dense_linear

_MATMUL_SIZE, _COPY_FLOATS = 1024, 1 << 24

Runs = dict[str, Callable[[], Any]]


def synchronized(run: Callable[[], Any], device: str) -> Callable[[], Any]:
    """The same callable, returning only when the device has finished."""

    def run_and_wait() -> None:
        run()
        torch.cuda.synchronize(device)

    return run_and_wait if device.startswith("cuda") else run


def interleaved_times(
    runs: Runs, device: str, seconds: float, rounds: int = 5, pause: float = 0
) -> dict[str, list[float]]:
    """The seconds of each call, over at least `rounds` turns for each callable and about `seconds`.

    A turn repeats a short call for 20 ms, as a training loop would: one call after another
    variant's would time the refilling of the caches. A `pause` before each turn lets the threads of
    another runtime stop spinning. The call after it is not timed.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    runs = {name: synchronized(run, device) for name, run in runs.items()}
    deadline, turn = time.perf_counter() + seconds, 0
    while turn < rounds or time.perf_counter() < deadline:
        turn += 1
        for name, run in runs.items():
            if pause:
                time.sleep(pause)
                run()
            end = time.perf_counter() + min(0.02, seconds / 20)
            while True:
                start = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - start)
                if time.perf_counter() >= end:
                    break
    return times


def interleaved_medians(
    runs: Runs, device: str, seconds: float, rounds: int = 5
) -> dict[str, float]:
    times = interleaved_times(runs, device, seconds, rounds)
    return {name: statistics.median(values) for name, values in times.items()}


def beside_the_peaks(
    runs: Runs, device: str, seconds: float, rounds: int, warm_up: int = 2
) -> tuple[dict[str, float], dict[str, float]]:
    """The medians with freed memory kept, and this machine's peak rates in the same minutes.

    Those are the operations a second of a large "matmul", torch's or ours if that is faster, and
    the bytes a second of a large "copy".
    """
    keep_memory()
    for run in [*runs.values()] * warm_up:  # the heap grows for a few steps, with page faults
        run()
    left, right = torch.rand(2, _MATMUL_SIZE, _MATMUL_SIZE, device=device)
    source, copy = torch.rand(2, _COPY_FLOATS, device=device)
    probes = {"matmul": lambda: dense_linear(left, right), "copy": lambda: copy.copy_(source)}
    times = interleaved_medians({**runs, **probes}, device, seconds, rounds)
    work = {"matmul": 2 * _MATMUL_SIZE**3, "copy": 2 * source.nbytes}
    return times, {name: work[name] / times.pop(name) for name in probes}


class MatmulCounter(DispatchMode):
    """Counts the real floating-point operations of matmuls."""

    flops = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if op.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            self.flops += (8 if result.is_complex() else 2) * result.numel() * args[-2].shape[-1]
        return result
