"""Times a call on a device."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

_TIMED_RUNS = 5


def median_seconds(run: Callable[[], Any], device: torch.device) -> float:
    """The first run, which may compile, does not count."""
    times = []
    for _ in range(_TIMED_RUNS + 1):
        started = time.perf_counter()
        run()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])
