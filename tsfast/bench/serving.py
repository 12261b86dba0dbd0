"""A frozen model's latency, beside the live model's and ONNX Runtime's."""

import importlib.util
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
from tsfast.bench.measure import AGREEMENT
from tsfast.bench.table import Row, Settings, Table
from tsfast.bench.timing import interleaved_times
from tsfast.host.isolation import isolated
from tsfast.host.system import keep_memory
from tsfast.integrations.export import export_onnx
from tsfast.models import MODELS, build_model
from tsfast.samples.comparison import relative_error

BATCHES, LENGTH, CHANNELS = (1, 32, 1024), 96, 7
_OPTIONS: dict[str, dict[str, Any]] = {"fourier-transformer": {"omega": [0.26, 0.04]}}


def _request(batch: int) -> tuple[Tensor, Tensor]:
    return torch.randn(batch, LENGTH, CHANNELS), torch.randint(500_000, (batch,))


def _session(model: nn.Module) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its threads then spin within a request, and leave the cores to the others between requests.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        export_onnx(model, path := Path(folder, "model.onnx"))
        return onnxruntime.InferenceSession(path, options)


def _row(model: nn.Module, frozen: Any, session: Any, batch: int, settings: Settings) -> Row:
    x, steps = _request(batch)
    feed = {"x": x.numpy(), "time": steps.numpy()}
    runs: dict[str, Callable[[], Any]] = {
        "live": lambda: model(x, steps),
        "ONNX Runtime": lambda: session.run(None, feed)[0],
        "frozen": lambda: frozen(x, steps),
    }
    wanted, *others = (torch.as_tensor(run()) for run in runs.values())
    if not (error := max(relative_error(y, wanted) for y in others)) <= AGREEMENT:
        raise AssertionError(f"the forecasts differ by {error:.1e}: not timed")
    times = interleaved_times(runs, "cpu", settings.seconds, settings.rounds)
    row: Row = {f"{name} µs": 1e6 * float(np.median(times[name])) for name in runs}
    row["over ONNX Runtime"] = row["ONNX Runtime µs"] / row["frozen µs"]
    for name in ("ONNX Runtime", "frozen"):
        enough = len(times[name]) >= 100
        row[f"{name} p99"] = 1e6 * float(np.percentile(times[name], 99)) if enough else None
    return row


def _two_callers(frozen: Any, seconds: float) -> float:
    """The requests that two threads serve over those of one, with one core for each request."""
    request = _request(1)

    def served(_: int) -> int:
        count, end = 0, time.perf_counter() + seconds / 6
        while time.perf_counter() < end:
            frozen(*request)
            count += 1
        return count

    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        counts = [sum(pool.map(served, range(callers))) for callers in (1, 2) * 3]
    return float(np.median(counts[1::2]) / np.median(counts[::2]))


@torch.no_grad()
def _model_rows(name: str, batches: list[int], settings: Settings) -> list[Row]:
    keep_memory()
    torch.manual_seed(0)
    model = build_model(name, LENGTH, LENGTH, CHANNELS, **_OPTIONS.get(name, {})).eval()
    frozen, session = tsfast.freeze(model, _request(1)), _session(model)
    rows = [
        {"model": name, "batch": batch, **_row(model, frozen, session, batch, settings)}
        for batch in batches
    ]
    rows[0]["two callers"] = _two_callers(frozen, settings.seconds) if batches[0] == 1 else None
    return rows


def _rows(settings: Settings) -> Iterator[Row]:
    if not importlib.util.find_spec("onnxruntime"):
        raise ValueError("this table needs the onnx extra")
    for name in MODELS:
        if batches := [batch for batch in BATCHES if settings.wants(f"{name} {batch}")]:
            yield from isolated(_model_rows, name, batches, settings)


SERVING = Table(
    "Latency of a request on a CPU",
    "Medians and 99th percentiles in µs, at L 96, H 96, C 7 and equal threads. Two callers: the "
    "requests that two Python threads serve over those of one, each on one core.",
    _rows,
)
