"""A frozen model's latency, beside the model's own, ONNX Runtime's and OpenVINO's."""

import functools
import importlib
import importlib.util
import itertools
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import tsfast
from tsfast.bench.measure import AGREEMENT
from tsfast.bench.serving_models import LIBRARIES, Served
from tsfast.bench.table import Row, Settings, by_library, installed
from tsfast.host.processes import in_fresh_process
from tsfast.host.system import keep_memory
from tsfast.host.timing import Runs, interleaved_times
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves

BATCHES = 1, 32
_PEERS = "ONNX Runtime", "OpenVINO"
_PRECISIONS: dict[str, dict[str, Any]] = {  # with the options of `freeze`
    "float32": {},
    "bfloat16": {"weights": "bfloat16"},
    "int8": {"weights": "int8", "activations": "int8"},
    "int8 weights": {"weights": "int8"},
}
_MOST_ROUNDING = 0.1  # a larger error is a wrong result in any precision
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


def _onnx_runtime(path: Path, feed: dict[str, Any], quantized: bool = False) -> Callable[[], Any]:
    import onnx
    import onnxruntime.quantization

    if quantized:
        model, path = onnx.load(path), path.with_stem("int8")
        del model.graph.value_info[:]  # the quantiser transposes weights and leaves their shapes
        onnxruntime.quantization.quantize_dynamic(model, path)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(path, options)
    feed = {x.name: feed[x.name] for x in session.get_inputs()}
    return lambda: session.run(None, feed)[0]


def _openvino(path: Path, feed: dict[str, Any], **settings: Any) -> Callable[[], Any]:
    os.environ["CI"] = "true"  # which switches its telemetry off
    settings["INFERENCE_NUM_THREADS"] = torch.get_num_threads()
    compiled = importlib.import_module("openvino").Core().compile_model(path, "CPU", settings)
    feed = {x.any_name: feed[x.any_name] for x in compiled.inputs}
    return lambda: compiled(feed)[0]


def _peers(model: nn.Module, request: dict[str, Any], path: Path) -> dict[str, Runs]:
    """By precision, the runtimes that are installed and can load torch's export of the model."""
    exported = _Positional(model, request).eval()
    feed = {name: request[name].numpy().copy() for name in exported.names}
    tensors = tuple(request[name] for name in feed)
    torch.onnx.export(exported, tensors, path, input_names=exported.names, verbose=False)
    runs: dict[str, Runs] = {precision: {} for precision in _PRECISIONS}
    loaders: list[tuple[str, str, Callable[..., Any]]] = [
        ("float32", "ONNX Runtime", _onnx_runtime),
        ("int8", "ONNX Runtime", functools.partial(_onnx_runtime, quantized=True)),
        ("float32", "OpenVINO", functools.partial(_openvino, INFERENCE_PRECISION_HINT="f32")),
        ("bfloat16", "OpenVINO", _openvino),
    ]
    for precision, name, load in loaders:
        try:
            runs[precision][name] = load(path, feed)
        except Exception as error:  # each runtime has classes of its own
            warnings.warn(f"{name} is left out in {precision}: {error}", stacklevel=1)
    return runs


def _times(runs: Runs, settings: Settings) -> dict[str, np.ndarray]:
    """In µs. ONNX Runtime's threads spin for long, so each turn begins with a pause."""
    pause = _PAUSE * (6 if "ONNX Runtime" in runs else 1) * bool(settings.seconds)
    times = interleaved_times(runs, "cpu", settings.seconds, settings.rounds, pause)
    return {name: 1e6 * np.array(values) for name, values in times.items()}


def _two_callers(run: Callable[[], Any], seconds: float) -> float:
    """The throughput of two calling threads over that of one. Each request runs on one core."""

    def served(_: int) -> int:
        count, end = 0, time.perf_counter() + seconds / 12
        while not count or time.perf_counter() < end:
            run()
            count += 1
        return count

    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        counts = [sum(pool.map(served, range(callers))) for callers in (1, 2) * 3]
    return float(np.median(counts[1::2]) / np.median(counts[::2]))


def _compared(runs: Runs, wanted: Tensor, tolerance: float, settings: Settings) -> Row:
    """A runtime whose forecast is wrong is not timed. A wrong one of ours is an error."""
    errors = {name: relative_error(_forecast(run()), wanted) for name, run in runs.items()}
    if not errors["frozen"] <= tolerance:
        raise AssertionError(f"the frozen forecast differs by {errors['frozen']:.1e}: not timed")
    times = _times({name: x for name, x in runs.items() if errors[name] <= tolerance}, settings)
    medians = {name: float(np.median(values)) for name, values in times.items()}
    best = min(times.keys() & _PEERS, key=medians.__getitem__, default=None)
    row: Row = {}
    for name in ("frozen", *_PEERS):
        row[f"{name} µs"] = medians.get(name, "wrong result" if name in runs else None)
        row[f"{name} error"] = f"{errors[name]:.1e}" if name in runs else None
    row["over the faster runtime"] = best and medians[best] / medians["frozen"]
    row |= {f"over {x}": medians[x] / medians["frozen"] for x in ("eager", "float32") if x in times}
    row["frozen p99"] = float(np.percentile(times["frozen"], 99))
    row["its p99"] = best and float(np.percentile(times[best], 99))
    return row


@torch.no_grad()
def _rows(
    settings: Settings, build: Callable[[str], Served], name: str, batch: int
) -> dict[str, Row]:
    keep_memory()
    torch.manual_seed(0)
    model, request_for, pipeline = build(name)
    model, example, request = model.eval(), request_for(batch), request_for(batch)
    with tempfile.TemporaryDirectory() as folder:
        peers = _peers(model, request, Path(folder, "model.onnx"))
    wanted, rows, frozen = _forecast(model(**request)), {}, tsfast.freeze(model, example)
    for precision, options in _PRECISIONS.items():
        served = tsfast.freeze(model, example, **options) if options else frozen
        ours = {"frozen": served} | ({"float32": frozen} if options else {"eager": model})
        runs = {side: functools.partial(x, **request) for side, x in ours.items()}
        tolerance = _MOST_ROUNDING if options else AGREEMENT
        rows[precision] = _compared(runs | peers[precision], wanted, tolerance, settings)
    if batch == 1:
        rows["float32"]["two callers"] = _two_callers(lambda: frozen(**request), settings.seconds)
    if pipeline:
        times = _times({"own": pipeline(model, batch), "ours": pipeline(frozen, batch)}, settings)
        gain = float(np.median(times["own"]) / np.median(times["ours"]))
        rows["float32"]["through its pipeline"] = gain
    return rows


def serving(settings: Settings) -> Iterator[Row]:
    """Latency of a request on a CPU

    Medians and 99th percentiles in µs, at equal threads, and each forecast's relative error on a
    request that is not the example. The pretrained models get 512 steps, and the others 96. The
    runtimes get torch's export. Beside bfloat16 stands OpenVINO's default, which is bfloat16 where
    the CPU has it, and beside int8 ONNX Runtime's dynamic quantisation. Two callers: the requests
    that two Python threads serve over those of one, each on one core. Through its pipeline: the
    speed-up of the library's own predict().
    """
    if not importlib.util.find_spec("onnxruntime"):
        raise ValueError("this table needs the onnx extra")
    rows_of = functools.cache(functools.partial(in_fresh_process, _rows, settings))

    def measure(build: Callable[[str], Served], name: str, batch: int, precision: str) -> Row:
        return rows_of(build, name, batch)[precision]

    models, column = installed(LIBRARIES), "over the faster runtime"
    for batch, precision in itertools.product(BATCHES, _PRECISIONS):
        yield from by_library(models, measure, settings, column, batch=batch, precision=precision)
