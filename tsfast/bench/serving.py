"""A frozen model's latency, beside the model's own, ONNX Runtime's and OpenVINO's."""

import functools
import importlib
import importlib.util
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import tsfast
from tsfast.bench import serving_models
from tsfast.bench.measure import AGREEMENT
from tsfast.bench.serving_models import Served
from tsfast.bench.table import Row, Settings, by_library
from tsfast.bench.timing import Runs, interleaved_times
from tsfast.host.processes import in_fresh_process
from tsfast.host.system import keep_memory
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves

BATCHES = 1, 32
_LARGEST_EXPORT = 10**8  # bytes of weights. An export of more takes minutes
_PEERS = "ONNX Runtime", "OpenVINO"
_PAUSE = 0.01  # seconds


def _forecast(result: Any) -> Tensor:
    return torch.as_tensor(result) if isinstance(result, np.ndarray) else leaves(result)[0]


class _Positional(nn.Module):
    """Takes the tensors of a request in order, and returns the forecast alone."""

    def __init__(self, model: nn.Module, request: dict[str, Any]) -> None:
        super().__init__()
        self.model, self.request = model, request
        self.names = [name for name, x in request.items() if isinstance(x, Tensor)]

    def forward(self, *tensors: Tensor) -> Tensor:
        return _forecast(self.model(**self.request | dict(zip(self.names, tensors, strict=True))))


def _peers(model: nn.Module, request: dict[str, Any], folder: str) -> Runs:
    """Those that are installed, on torch's export for these shapes, in float32 on equal threads."""
    import onnxruntime

    exported, path = _Positional(model, request).eval(), Path(folder, "model.onnx")
    tensors, threads = tuple(request[name] for name in exported.names), torch.get_num_threads()
    torch.onnx.export(exported, tensors, path, input_names=exported.names, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(path, options)
    feed = {x.name: request[x.name].numpy() for x in session.get_inputs()}
    runs: Runs = {"ONNX Runtime": lambda: session.run(None, feed)[0]}
    if importlib.util.find_spec("openvino"):
        os.environ["CI"] = "true"  # which switches its telemetry off
        settings = {"INFERENCE_NUM_THREADS": threads, "INFERENCE_PRECISION_HINT": "f32"}
        compiled = importlib.import_module("openvino").Core().compile_model(path, "CPU", settings)
        runs["OpenVINO"] = lambda: compiled(feed)[0]
    return runs


def _times(runs: Runs, settings: Settings) -> dict[str, np.ndarray]:
    """In µs. ONNX Runtime's threads spin for long, so each turn begins with a pause."""
    pause = _PAUSE * (6 if "ONNX Runtime" in runs else 1) * bool(settings.seconds)
    times = interleaved_times(runs, "cpu", settings.seconds, settings.rounds, pause)
    return {name: 1e6 * np.array(values) for name, values in times.items()}


def _two_callers(run: Callable[[], Any], seconds: float) -> float:
    """The requests that two threads serve over those of one, with one core for each request."""

    def served(_: int) -> int:
        count, end = 0, time.perf_counter() + seconds / 12
        while not count or time.perf_counter() < end:
            run()
            count += 1
        return count

    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        counts = [sum(pool.map(served, range(callers))) for callers in (1, 2) * 3]
    return float(np.median(counts[1::2]) / np.median(counts[::2]))


def _weight_bytes(model: nn.Module) -> int:
    return sum(x.nbytes for x in model.state_dict().values())


def _compared(runs: Runs, settings: Settings) -> Row:
    """A runtime whose forecast is wrong is not timed. A wrong one of ours is an error."""
    wanted = _forecast(runs["eager"]())
    errors = {
        name: max(relative_error(_forecast(run()), wanted) for _ in range(6))
        for name, run in runs.items()
    }
    if not errors["frozen"] <= 1e-4:
        raise AssertionError(f"the frozen forecast differs by {errors['frozen']:.1e}: not timed")
    wrong = [name for name in _PEERS if not errors.get(name, 0) <= AGREEMENT]
    times = _times({name: run for name, run in runs.items() if name not in wrong}, settings)
    medians = {name: float(np.median(values)) for name, values in times.items()}
    peers = [name for name in times if name in _PEERS]
    best = min(peers, key=medians.__getitem__, default=None)
    row: Row = {f"{name} µs": median for name, median in medians.items()}
    row |= {f"{name} µs": f"differs by {errors[name]:.0e}" for name in wrong}
    row["over eager"] = medians["eager"] / medians["frozen"]
    row["over the faster runtime"] = best and medians[best] / medians["frozen"]
    row["frozen p99"] = float(np.percentile(times["frozen"], 99))
    row["its p99"] = best and float(np.percentile(times[best], 99))
    if "int8" in medians:
        row["int8 over float32"] = medians["frozen"] / medians["int8"]
    return row


@torch.no_grad()
def _row(batch: int, settings: Settings, build: Callable[[], Served]) -> Row:
    keep_memory()
    torch.manual_seed(0)
    model, request_for, pipeline = build()
    model, request = model.eval(), request_for(batch)
    frozen = tsfast.freeze(model, request)
    runs: Runs = {"eager": lambda: model(**request), "frozen": lambda: frozen(**request)}
    extra: Row = {}
    if batch == 1:
        small = tsfast.freeze(model, request, weights="int8")
        runs["int8"] = lambda: small(**request)
        extra["int8 weights"] = _weight_bytes(small.__reduce__()[1][0]) / _weight_bytes(model)
    with tempfile.TemporaryDirectory() as folder:
        runs |= _peers(model, request, folder) if _weight_bytes(model) <= _LARGEST_EXPORT else {}
        row = _compared(runs, settings)
    if batch == 1:
        extra["two callers"] = _two_callers(runs["frozen"], settings.seconds)
    if pipeline:
        times = _times({"own": pipeline(model, batch), "ours": pipeline(frozen, batch)}, settings)
        extra["through its pipeline"] = float(np.median(times["own"]) / np.median(times["ours"]))
    return row | extra


def serving(settings: Settings) -> Iterator[Row]:
    """Latency of a request on a CPU

    Medians and 99th percentiles in µs, at equal threads. The pretrained models get 512 steps, and
    the others 96. The runtimes get torch's export in float32, for weights under 100 MB. Two
    callers: the requests that two Python threads serve over those of one, each on one core. Through
    its pipeline: the speed-up of the library's own predict().
    """
    if not importlib.util.find_spec("onnxruntime"):
        raise ValueError("this table needs the onnx extra")
    for batch in BATCHES:
        measure = functools.partial(in_fresh_process, _row, batch, settings)
        column = "over the faster runtime"
        yield from by_library(serving_models.installed(), measure, settings, column, batch=batch)
