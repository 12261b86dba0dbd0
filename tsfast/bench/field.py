"""What `accelerate` does for other people's forecasters."""

import copy
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

import tsfast
from tsfast.bench.cases import Built, ModuleCase
from tsfast.bench.field_models import NEURALFORECAST, time_series_library
from tsfast.bench.measure import check_agreement, timings, variant
from tsfast.bench.table import Row, Settings, by_library, installed
from tsfast.host.processes import in_fresh_process, watch_memory
from tsfast.host.system import release_memory
from tsfast.runtime.trees import map_leaves


def _row(settings: Settings, build: Callable[[str], Built], name: str) -> Row:
    torch.manual_seed(0)
    try:
        model, inputs = build(name)
        with torch.no_grad():
            copy.deepcopy(model)(*map_leaves(inputs, Tensor, lambda x: x[:2]))[0]
    except Exception as error:  # a missing package, a GPU-only model, or no forecaster at all
        return {"speed-up": f"does not run here ({type(error).__name__})"}
    make = functools.partial(copy.deepcopy, (model, inputs))
    case = ModuleCase(make, accelerated=True, loss=lambda y: y.square().mean())
    started = time.perf_counter()
    workload = case.build("cpu")
    row: Row = {"accelerate s": time.perf_counter() - started}
    try:  # after a step, since the example may have ended before its last module
        check_agreement(replace(case, dropout=False), "cpu", warm_up_steps=1)
    except AssertionError as error:
        return row | {"speed-up": str(error)}
    workload.step()
    for side in ("eager", "tsfast"):
        release_memory()
        peak = watch_memory()
        variant(workload, side)()
        row[f"{side} MB"] = (peak() or 0) / 1e6
    row = timings(workload, replace(settings, device="cpu")) | row
    del row["times"]
    if any("algebra" in x.note for x in tsfast.acceleration_report(workload.module).swapped):
        row["share of limit"] = "shortcut"
    return {k.replace("eager", "before").replace("tsfast", "after"): x for k, x in row.items()}


def field(settings: Settings) -> Iterator[Row]:
    """Other people's forecasters, before and after tsfast.accelerate

    A training step with dropout on, on a CPU, timed after outputs and gradients matched with it
    off. The limit is the time of the untouched model's matmuls or bytes at this machine's peak
    rate. A shortcut is an exact rearrangement that plain PyTorch could use too.
    """
    libraries = installed({"neuralforecast": NEURALFORECAST})
    if settings.library:
        libraries["Time-Series-Library"] = time_series_library(settings.library)
    if not libraries:
        raise ValueError("install neuralforecast, or pass --library with Time-Series-Library")
    return by_library(libraries, functools.partial(in_fresh_process, _row, settings), settings)
