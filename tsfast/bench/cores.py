"""How far a step could spread over more cores than the machine has. Nothing here runs on them."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.profiler import ProfilerActivity, profile

from tsfast.backends import native
from tsfast.bench.cases import Case
from tsfast.bench.headlines import HEADLINES
from tsfast.bench.table import Row, Settings, Table
from tsfast.host.isolation import isolated
from tsfast.host.system import keep_memory

CORES_SIMULATED, REGION_SECONDS = 16, 5e-6
_TORCH_GRAIN = 32768  # torch gives a thread no fewer values
_STEPS = (
    "timeemb-C321",
    "tfdnet-ik-C321",
    "timeemb-C7",
    "tfdnet-ik-C7",
    "tfdnet-mk-C7",
    "tfps",
    "patchtst",
)


def _seconds(step: Callable[[], Any], threads: int) -> tuple[float, int]:
    """The longest path through a step, with torch's operators on one core, and its regions."""
    native.simulate_threads(threads)
    started = time.perf_counter()
    step()
    seconds, (regions, saved) = time.perf_counter() - started, native.simulate_threads(0)
    return seconds - saved + regions * REGION_SECONDS, regions


def _saved_by_torch(step: Callable[[], Any]) -> float:
    with profile(activities=[ProfilerActivity.CPU], record_shapes=True) as found:
        step()
    saved = 0.0
    for event in found.events():
        shapes = [s for s in event.input_shapes if all(isinstance(n, int) for n in s)]
        threads = min(CORES_SIMULATED, max(map(math.prod, shapes), default=0) // _TORCH_GRAIN)
        working = any(word in event.name for word in ("mm", "add", "mul", "sum", "copy_", "fill"))
        if event.name.startswith("aten::") and working and threads > 1:
            saved += event.self_cpu_time_total * 1e-6 * (1 - 1 / threads) - REGION_SECONDS
    return saved


def simulated(case: Case, rounds: int) -> Row:
    torch.set_num_threads(1)
    keep_memory()
    step = case.build("cpu").step
    regions = _seconds(step, CORES_SIMULATED)[1]
    runs = [
        (_seconds(step, 1)[0], _seconds(step, CORES_SIMULATED)[0], _saved_by_torch(step))
        for _ in range(rounds)
    ]
    alone, path, saved = map(min, zip(*runs, strict=True))
    return {
        "one core ms": alone * 1e3,
        "regions": regions,
        "longest path ms": (path - saved) * 1e3,
        "simulated speed-up": alone / (path - saved),
        "with torch on one core": alone / path,
    }


def _rows(settings: Settings) -> Iterator[Row]:
    if not native.INSTRUCTION_SETS:
        raise ValueError(f"this table needs the C++ kernels, but {native.FAILURE}")
    for name in filter(settings.wants, _STEPS):
        yield {"case": name, **isolated(simulated, HEADLINES[name], settings.rounds)}


CORES = Table(
    f"Simulated speed-up of a step on {CORES_SIMULATED} cores",
    "Simulated, not measured: the kernels cut their work for that many threads, and each task is "
    "timed on one core. A region takes as long as its busiest thread, and 5 µs. torch's large "
    "matmuls and sums are taken to spread evenly, and Python not at all. Memory bandwidth is "
    "taken to grow with the cores. Each time is the least of its rounds.",
    _rows,
)
