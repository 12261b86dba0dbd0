"""Rehearsals of `make gpu-report` and `tsfast bench gpu`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tsfast
from tests.backends import graph_simulator
from tests.targets import DEVICE
from tsfast import ops
from tsfast.backends import cuda_graph
from tsfast.bench import gpu
from tsfast.bench.headlines import GPU_HEADLINES
from tsfast.bench.table import Settings
from tsfast.host.libraries import FOLDER

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(DEVICE != "cpu", reason="with a GPU it would be no rehearsal")
ROOT = Path(__file__).parents[2]


def report(tmp_path, *args):
    """Builds the Python sources alone, and has `torch.compile` return its function."""
    command = [sys.executable, ROOT / "benchmarks/gpu_report.py", *args]
    command += ["--out", tmp_path / "out", "--work", tmp_path / "work"]
    environment = {name: value for name, value in os.environ.items() if "XDIST" not in name}
    environment |= {"CXX": "false", "TORCHDYNAMO_DISABLE": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_a_stage_is_rehearsed_on_a_copy_of_the_checkout(tmp_path):
    done = report(tmp_path, "sanitize")
    log = (tmp_path / "out/gpu-report.log").read_text("utf-8")
    assert done.returncode == 0, log
    assert "the C++ kernels were not built" in log and "timeemb: one step" in log
    assert done.stdout.splitlines()[-1].startswith("| sanitize")


@pytest.mark.slow
def test_every_stage_is_rehearsed_apart_from_the_checkout(tmp_path):
    libraries = {path: path.stat().st_mtime_ns for path in FOLDER.glob("*.so")}
    done, out = report(tmp_path), tmp_path / "out"
    log = (out / "gpu-report.log").read_text("utf-8")
    assert done.returncode == 0, log
    stages = json.loads((out / "gpu-report.json").read_text())["stages"]
    assert list(stages) == ["build", "tests", "bench", "compile", "sanitize"]
    assert " passed" in log and "timeemb: one step" in log
    assert "the C++ kernels were not built" in log  # so the copy ran, and not the installed package
    assert "rehearsal" in done.stdout and "compiled bfloat16" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("| sanitize") and len([*out.iterdir()]) <= 8
    assert libraries == {path: path.stat().st_mtime_ns for path in libraries}
    assert "--overwrite" in report(tmp_path, "bench").stderr


def test_a_stage_that_runs_out_of_time_is_stopped_and_reported(tmp_path):
    done = report(tmp_path, "tests", "--minutes", "0")
    assert done.returncode == 1 and "out of time" in done.stdout.splitlines()[-1]


@pytest.mark.parametrize("name", GPU_HEADLINES)
def test_each_case_is_checked_timed_and_profiled(name):
    (row,) = gpu.gpu(Settings(seconds=0, rounds=1, only=f"^{name} float32"))
    assert "failure" not in row, row
    assert row["tsfast error"] < 1e-3 and row["speed-up"] > 0 and row["kernel µs"]


def test_an_accelerated_model_is_checked_and_timed_on_its_graph(monkeypatch):
    models, accelerate = [], tsfast.accelerate
    monkeypatch.setattr(tsfast, "accelerate", lambda x, y: models.append(x) or accelerate(x, y))
    list(gpu.gpu(Settings(seconds=0, rounds=1, only="^transformer-L96 float32")))
    counts = [tsfast.acceleration_report(model).calls.get("", {}) for model in models]
    assert sum(count.get("graph", 0) > 1 for count in counts) == 2


def test_a_wrong_result_is_not_timed_and_the_next_row_follows(monkeypatch):
    modulate = ops.spectral._spectral_modulate

    def wrong(backend, x, *rest):
        return modulate(backend, x if backend == "reference" else 2 * x, *rest)

    monkeypatch.setattr(ops.spectral, "_spectral_modulate", wrong)
    rows = list(gpu.gpu(Settings(seconds=0, rounds=1, only="^(spectral.*C7|experts-top1) float32")))
    assert "not timed" in rows[0]["failure"] and "speed-up" not in rows[0] and "speed-up" in rows[1]


@pytest.mark.parametrize("name", ["eager", "tsfast"])
def test_both_sides_can_be_captured(name, monkeypatch):
    replays = []

    def capture(run, device):
        replay, result = graph_simulator.capture(run, device)
        return lambda: replays.append(replay()), result

    monkeypatch.setattr(cuda_graph, "capture", capture)
    gpu._graphed(GPU_HEADLINES["experts-top2"].tiny(), name, "cpu")()
    assert len(replays) == 1
