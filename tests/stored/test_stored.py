"""What users stored with a release must open in every later one. Never regenerate these files."""

import copy
import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import tsfast
from tests.stored import pickled
from tsfast.study import run_study

HERE = Path(__file__).parent
VERSIONS = sorted(HERE.glob("version-*"))


@pytest.mark.parametrize(
    "run",
    sorted(HERE.glob("version-*/runs/*")),
    ids=lambda run: f"{run.parents[1].name}-{run.name}",
)
def test_a_run_gives_the_same_forecast(cli, run):
    found = pd.read_csv(io.StringIO(cli("forecast", run, run.parents[1] / "series.csv")))
    pd.testing.assert_frame_equal(found, pd.read_csv(run / "forecast.csv"), rtol=1e-5)


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_an_unfinished_run_and_a_study_resume(cli, stored, tmp_path, monkeypatch):
    assert len(list(stored.glob("runs/*"))) == 8
    own = shutil.copytree(stored, tmp_path / "own")
    flags = ["--model", "rlinear", "--seq-len", 16, "--pred-len", 4, "--epochs", 2, "--resume"]
    assert "(epoch 2" in cli("train", own / "series.csv", *flags, "--out", own / "unfinished")
    monkeypatch.setattr("tsfast.study.run.run_locally", None)  # nothing is left to run
    summary = run_study(own / "spec.toml", own / "study").summary
    pd.testing.assert_frame_equal(summary, pd.read_csv(stored / "study/summary.csv"))


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_pickled_model_stays_accelerated_and_can_be_undone(stored):
    """The file holds models that were accelerated with and without examples."""
    loaded = torch.load(stored / "pickled.pt", weights_only=False)
    for model in loaded["models"]:
        for again in (model, copy.deepcopy(model)) * 5:
            torch.testing.assert_close(again(*loaded["inputs"]), loaded["result"])
        assert tsfast.acceleration_report(model).swapped and type(model.head[2]) is nn.Dropout
        assert isinstance(model.cycle, pickled.Cycle)
        assert b"tsfast" not in pickle.dumps(tsfast.undo_acceleration(model))
    torch.testing.assert_close(loaded["ours"](loaded["inputs"][0]), loaded["our result"])


def test_a_pickle_opens_before_tsfast_is_imported_and_no_import_hook_is_left():
    program = f"""
import sys, torch
hooks = list(sys.meta_path)
for name in ("version-1/pickled.pt", "version-2/pickled.pt", "version-2-e9535a8/models.pt"):
    torch.load({str(HERE)!r} + "/" + name, weights_only=False)
assert not [x for x in sys.meta_path if x not in hooks and "tsfast" in type(x).__module__]
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=HERE.parents[1])


@pytest.mark.parametrize("path", sorted(HERE.glob("plan-*/*.safetensors")), ids=lambda x: x.stem)
def test_a_saved_plan_gives_the_same_forecast(path):
    """Between them they call most kernels, whose arguments are therefore part of the format."""
    plan = tsfast.load_plan(path)
    x, time = np.arange(144, dtype=np.float32).reshape(2, 24, 3) ** 2 % 7, np.array([5, 900])
    np.testing.assert_allclose(plan(x, time)[:, -1], plan.metadata["last step"], 1e-3, 1e-3)


def test_pickled_frozen_and_bundled_models_give_the_same_results():
    stored = torch.load(HERE / "version-2-e9535a8/models.pt", weights_only=False)
    assert len(stored) == 13
    for name, (model, inputs, result) in stored.items():
        for _ in range(6):
            with torch.no_grad():
                torch.testing.assert_close(model(*inputs), result, msg=name)
        if name.startswith("frozen"):
            assert "kernels in C++" in model.report()
