"""Scores do not depend on units or on later windows, and a run's files belong together."""

import dataclasses
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch

from tsfast.data.generated import generate_series
from tsfast.data.windows import Windows
from tsfast.models import build_model
from tsfast.training import Forecaster, Recipe, train
from tsfast.training.scoring import score

SMALL = ["--model", "dlinear", "--seq-len", 24, "--pred-len", 6, "--epochs", 1, "--quiet"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_channel_that_is_flat_in_training_counts_in_no_score(cli, table, tmp_path):
    scores = []
    for unit in (1e-3, 1e3):
        table["valve"] = unit * np.where(np.arange(len(table)) < 400, 1, 3)
        table.to_csv("f.csv")
        cli("train", "f.csv", *SMALL, "--out", unit)
        scores.append(metrics(tmp_path / str(unit))["mse"])
        forecast = pd.read_csv(io.StringIO(cli("forecast", unit, "f.csv")))
        assert forecast["valve"].to_numpy() == pytest.approx(3 * unit)
    assert scores[0] == pytest.approx(scores[1]) and scores[0] < 5


def test_dates_without_a_clock_count_as_rows(tmp_path):
    series = dataclasses.replace(generate_series(300, 2), clock=None)
    assert series.step_numbers.tolist() == list(range(300))
    train(series, "dlinear", 24, 6, tmp_path, Recipe(epochs=1), device="cpu")
    assert list(Forecaster.load(tmp_path).forecast(series).times) == list(range(300, 306))


def test_timesnet_is_scored_without_sight_of_later_windows():
    torch.manual_seed(0)
    windows, model = Windows(generate_series(300, 2), 24, 6), build_model("timesnet", 24, 6, 2)
    alone, together = (score(model, windows, windows.test[:8], size) for size in (1, 8))
    assert together == pytest.approx(alone, rel=1e-5)


def test_the_errors_of_each_channel_are_those_of_the_saved_forecasts(cli, file, table, tmp_path):
    cli("train", file, *SMALL, "--save-forecasts", "--out", "run")
    saved = pd.read_csv("run/test_forecasts.csv", parse_dates=["cutoff", "date"])
    assert len(saved) == 6 * (100 - 6 + 1)
    assert (saved["date"] - saved["cutoff"]).max() == pd.Timedelta("6h")
    for name, errors in metrics(tmp_path / "run")["channels"].items():
        error = saved[name].to_numpy() - table.loc[saved["date"], name].to_numpy()
        assert errors == pytest.approx({"mse": np.mean(error**2), "mae": np.abs(error).mean()})


def test_a_late_column_does_not_hide_a_whole_last_window(cli, file, table):
    cli("train", file, *SMALL, "--out", "run")
    expected = cli("forecast", "run", file)
    table.iloc[:-30, 0] = np.nan
    table.assign(extra=np.where(np.arange(500) > 490, 1, np.nan)).to_csv("late.csv")
    assert cli("forecast", "run", "late.csv") == expected


@pytest.mark.parametrize("option", ["layers=10000000", "d_model=4000000", "hidden=90000000000"])
def test_a_model_too_large_is_refused_in_one_line(cli, file, option, monkeypatch):
    monkeypatch.setattr("tsfast.host.capacity._MOST_TENSORS", 1000)
    sizes = ["--seq-len", 24, "--pred-len", 6]
    line = cli("train", file, "--model", "patchtst", *sizes, "--option", option, fails=True)
    assert "use fewer layers" in line


def test_a_failed_overwrite_leaves_the_old_run_whole(cli, file, tmp_path, monkeypatch):
    cli("train", file, *SMALL, "--out", "run")
    before = {x.name: x.read_bytes() for x in (tmp_path / "run").iterdir()}

    def fail(*args, **options):
        raise OSError("disk full")

    monkeypatch.setattr("tsfast.training.run.errors_by_channel", fail)
    cli("train", file, *SMALL, "--seed", 5, "--out", "run", "--overwrite", fails=True)
    assert {name: (tmp_path / "run" / name).read_bytes() for name in before} == before
