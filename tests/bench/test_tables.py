import json

import pytest
import torch

from benchmarks.sweep import shaped
from tests.targets import triton_samples
from tsfast.bench import papers, serving
from tsfast.bench.accuracy import arguments
from tsfast.bench.cases import ModelCase
from tsfast.bench.table import Settings

QUICK = ("--no-compile", "--seconds", 0, "--rounds", 1, "--out", "out")


def rows(tmp_path, name):
    return json.loads((tmp_path / f"out/{name}.json").read_text())["rows"]


def test_tables_come_as_markdown_json_and_charts(cli, tmp_path):
    text = cli("bench", "timeemb-8", "tfps-11", "timeemb-figure-1", "--only", "dlinear", *QUICK)
    assert {row["extra"] for row in rows(tmp_path, "timeemb-8")} == {10_729}
    assert rows(tmp_path, "timeemb-8")[4]["alone"] == 99_080
    (row,) = rows(tmp_path, "tfps-11")
    assert row["model"] == "dlinear" and row["speed-up"] > 0
    assert "0.789 ms" in text and "extrapolated" in text
    assert len(list(tmp_path.glob("out/*.png"))) == len(list(tmp_path.glob("out/*.md"))) == 3
    assert "--overwrite" in cli("bench", "timeemb-8", *QUICK, fails=True)
    assert "expected one of" in cli("bench", "table-9", fails=True)
    assert "--data" in cli("bench", "accuracy", fails=True)
    assert "no checkout" in cli("bench", "fit", "--library", tmp_path, fails=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "only"),
    [
        ("speed", "^dropout$"),
        ("scaling", "^topk_route$"),
        ("timeemb-7", "filternet"),
        ("field", "neuralforecast DLinear"),
    ],
)
def test_a_table_runs(name, only, cli, tmp_path):
    if name == "field":
        pytest.importorskip("neuralforecast")
    cli("bench", name, "--only", only, *QUICK)
    assert any(isinstance(x, float) or "%" in str(x) for x in rows(tmp_path, name)[0].values())


def test_a_cell_that_does_not_fit_says_so():
    row = papers.side_by_side(
        ModelCase("rlinear", 10**9, 862, 96, 96), Settings(compiled=False), "s", 1
    )
    assert row["eager s"] == row["tsfast MB"] == "does not fit" and row["speed-up"] is None


@pytest.mark.slow
def test_an_accuracy_row_is_what_its_command_gives(cli, shared, tmp_path):
    path = shared("data/national_illness.csv")
    cli("bench", "accuracy", "--data", path.parent, "--only", "illness rlinear", *QUICK)
    (row,) = rows(tmp_path, "accuracy")
    assert arguments(path.stem, "rlinear") in row["command"]
    text = cli("train", path, *row["command"].strip("`").split()[3:], "--quiet")
    assert float(text.split()[2].strip(",")) == pytest.approx(
        float(row["MSE / MAE"].split()[0]), abs=1e-3
    )


def test_every_op_can_be_swept():
    for name in triton_samples():
        assert shaped(name, 2, 96, 3).build("cpu").step()


def test_host_times_are_measured_for_each_verdict():
    pytest.importorskip("triton")
    from benchmarks.host_time import gpu_host

    (row,) = gpu_host(Settings(only="^rescale$", seconds=0, rounds=1))
    assert min(row["eager over tsfast"], row["if all lose"], row["if all fail"]) > 0


@pytest.mark.slow
def test_a_long_training_leaves_its_command(cli, shared, tmp_path):
    flags = "--data", shared("data"), "--most-minutes", 1e-6, "--only", "cyclenet 96"
    cli("bench", "timeemb-8", *flags, *QUICK)
    assert "min: `tsfast train ETTh2.csv" in rows(tmp_path, "timeemb-8")[4]["error alone"]
    assert not (tmp_path / "out/runs").exists()


def test_a_variant_that_fits_only_while_memory_is_given_back_costs_one_cell(monkeypatch):
    def in_fresh_process(function, case, variants, *_):
        if "eager" in variants:
            raise MemoryError
        return {"tsfast": 0.5}

    monkeypatch.setattr(papers, "in_fresh_process", in_fresh_process)
    monkeypatch.setattr(papers, "megabytes", lambda *_: 2.0)
    row = papers.side_by_side(None, Settings(compiled=False), "ms", 1e3)
    assert (row["eager ms"], row["tsfast ms"], row["eager MB"]) == (papers.NO_FIT, 500, 2)


@pytest.mark.slow
def test_serving_is_timed_beside_onnx_runtime(cli, tmp_path):
    pytest.importorskip("onnxruntime")
    cli("bench", "serving", "--only", "^tsfast dlinear 1 ", *QUICK)
    found = {row["precision"]: row for row in rows(tmp_path, "serving")}
    assert list(found) == ["float32", "bfloat16", "int8", "int8 weights"]
    for row in (found["float32"], found["int8"]):
        assert min(row["ONNX Runtime µs"], row["frozen µs"], row["over the faster runtime"]) > 0
    assert float(found["float32"]["ONNX Runtime error"]) < 1e-5


def test_a_wrong_runtime_is_not_timed_and_a_wrong_frozen_model_is_an_error():
    right, wrong = lambda: torch.ones(3), lambda: torch.zeros(3)
    runs = {"eager": right, "frozen": right, "ONNX Runtime": right, "OpenVINO": wrong}
    rest = torch.ones(3), 1e-4, Settings(seconds=0, rounds=1)
    row = serving._compared(runs, *rest)
    assert (row["OpenVINO µs"], row["OpenVINO error"]) == ("wrong result", "1.0e+00")
    assert row["over the faster runtime"] > 0
    with pytest.raises(AssertionError, match="frozen forecast differs"):
        serving._compared(runs | {"frozen": wrong}, *rest)
