"""Times several callables in turns, so that a change in the machine's load reaches them all."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

Runs = dict[str, Callable[[], Any]]


def interleaved_times(
    runs: Runs, device: str, seconds: float, rounds: int = 5, pause: float = 0
) -> dict[str, list[float]]:
    """The seconds of each call, over at least `rounds` turns for each callable and about `seconds`.

    A turn repeats a short call for 20 ms, as a training loop would: one call after another
    variant's would time the refilling of the caches. A `pause` before each turn lets the threads of
    another runtime stop spinning. The call after it is not timed.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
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
                if device != "cpu":
                    torch.accelerator.synchronize(device)
                times[name].append(time.perf_counter() - start)
                if time.perf_counter() >= end:
                    break
    return times


def interleaved_medians(
    runs: Runs, device: str, seconds: float, rounds: int = 5
) -> dict[str, float]:
    times = interleaved_times(runs, device, seconds, rounds)
    return {name: statistics.median(values) for name, values in times.items()}


def median_seconds(run: Callable[[], Any], device: torch.device) -> float:
    """The median of five runs. A run before them, which may compile, does not count."""
    return statistics.median(interleaved_times({"run": run}, str(device), 0, rounds=6)["run"][1:])
