"""The default path of a GPU, in three precisions. Without a GPU it is rehearsed at tiny sizes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch.profiler import profile

from tsfast.backends import cuda_graph, verdicts
from tsfast.bench.cases import Case, ModelCase
from tsfast.bench.headlines import GPU_HEADLINES
from tsfast.bench.measure import check_agreement, tf32, variant
from tsfast.bench.table import Row, Settings
from tsfast.host.timing import interleaved_medians
from tsfast.ops.core.trial import error_summary
from tsfast.reference.waiting import without_waiting
from tsfast.runtime.cache import SIGHTINGS

PRECISIONS = ("float32", "tf32", "bfloat16")
_WARM_UP = 2 * SIGHTINGS  # steps, to reach a call plan or an accelerated model's graph


def _graphed(case: Case, name: str, device: str) -> Callable[[], Any]:
    step = variant(case.build(device), name)  # new weights, whose gradients are on no other stream
    with without_waiting():
        replay, _ = cuda_graph.capture(step, torch.device(device))
    return lambda: (replay(), step)  # the step holds the tensors that the graph reads


def _kernel_times(step: Callable[[], Any], device: str) -> dict[str, float]:
    """The microseconds of each kernel in one step; on a CPU, of each operator."""
    with profile() as profiler:
        step()
    kind = torch.device(device).type
    found = [x for x in profiler.key_averages() if x.device_type.name.lower() == kind]
    times = {x.key: x.self_device_time_total or x.self_cpu_time_total for x in found}
    return dict(sorted(times.items(), key=lambda item: -item[1]))


def _measured(case: Case, baseline: str, settings: Settings) -> Row:
    mode = "reduce-overhead" if isinstance(case, ModelCase) else None
    # torch's fused attention draws masks that cannot be repeated.
    row = check_agreement(replace(case, dropout=False), settings.device, _WARM_UP)
    runs = {name: variant(case.build(settings.device), name, mode) for name in ("tsfast", baseline)}
    for run in [*runs.values()] * _WARM_UP:
        run()
    graphable = [] if settings.device == "cpu" else [name for name in runs if name != "compiled"]
    for name in graphable:
        try:
            runs[f"graphed {name}"] = _graphed(case, name, settings.device)
        except RuntimeError as error:
            row[f"graphed {name} ms"] = error_summary(error)
    times = interleaved_medians(runs, *settings.timing)
    row |= {f"{name} ms": seconds * 1e3 for name, seconds in times.items()}
    row["speed-up"] = times[baseline] / times["tsfast"]
    if "graphed tsfast" in times and (baseline == "compiled" or "graphed eager" in times):
        row["graphed"] = times.get("graphed eager", times[baseline]) / times["graphed tsfast"]
    return row | {"kernel µs": _kernel_times(runs["tsfast"], settings.device)}


def _rows(settings: Settings, baseline: str) -> Iterator[Row]:
    seen: list[verdicts.Verdict] = []
    for precision, (name, case) in itertools.product(PRECISIONS, GPU_HEADLINES.items()):
        if not settings.wants(name, precision):
            continue
        row: Row = {"case": name, "precision": precision}
        if settings.device == "cpu":
            case, row["sizes"] = case.tiny(), "tiny: a rehearsal"
        try:
            with tf32(precision == "tf32"):
                row |= _measured(replace(case, precision=precision), baseline, settings)
        except Exception as error:  # GPU time is scarce, so the other rows still run
            row["failure"] = error_summary(error)
        new = [v for v in verdicts.stored(torch.device(settings.device)) if v not in seen]
        seen += new
        yield row | {"verdicts": [verdict._asdict() for verdict in new]}


def gpu(settings: Settings) -> Iterator[Row]:
    """The default path of a GPU, beside eager PyTorch

    Forward and backward in training mode; bfloat16 is autocast. Errors are relative to eager
    float32, without dropout. "graphed" is the speed-up with both sides in a CUDA graph. The JSON
    file also has each kernel's profiled time, and the results of the kernels' first-use trials.
    """
    return _rows(settings, "eager")


def gpu_compile(settings: Settings) -> Iterator[Row]:
    """The default path of a GPU, beside torch.compile

    Whole models are compiled with mode="reduce-overhead", and ops with the default. "graphed" is
    the speed-up with tsfast in a CUDA graph.
    """
    return _rows(settings, "compiled")
