"""What a run remembers, and what guards it."""

import io
import json
import os
import subprocess
import sys
from subprocess import PIPE

import pandas as pd
import pytest
import torch

from tsfast.models import MODELS
from tsfast.training.folder import locked
from tsfast.training.trainer import training_loss

QUICK = "--model", "timeemb", "--seq-len", 24, "--pred-len", 8, "--epochs", 2, "--quiet"


@pytest.fixture
def trained(cli):
    """Trains on a table. Returns a function that forecasts another."""

    def forecast(frame):
        frame.to_csv("new.csv")
        return pd.read_csv(io.StringIO(cli("forecast", "run", "new.csv")), index_col=0)

    def train(frame, *flags):
        frame.to_csv("train.csv")
        cli("train", "train.csv", *QUICK, "--learning-rate", 0.05, "--out", "run", *flags)
        return forecast

    return train


def test_a_forecast_continues_the_calendar_even_from_a_short_tail(trained, table):
    days = pd.bdate_range("2021-01-04", periods=len(table) + 8, name="date")
    table = table.set_axis(days[:-8])
    forecast = trained(table)
    assert list(pd.to_datetime(forecast(table).index)) == list(days[-8:])
    pd.testing.assert_frame_equal(forecast(table[-24:]), forecast(table))


def test_an_integer_time_keeps_its_origin(trained, table):
    table = table.set_axis(pd.RangeIndex(7, 7 + len(table), name="ds"))
    forecast = trained(table)
    pd.testing.assert_frame_equal(forecast(table[-53:]), forecast(table))
    assert forecast(table).index[0] == 7 + len(table)


def test_another_zone_gives_the_same_forecast_and_none_gives_a_note(trained, table):
    from tsfast.training import Forecaster

    zoned = table.tz_localize("UTC").tz_convert("Europe/Berlin")
    forecast = trained(zoned)
    pd.testing.assert_frame_equal(forecast(zoned.tz_convert("Asia/Kolkata")), forecast(zoned))
    run = Forecaster.load("run")
    assert any("no zone" in note for note in run.forecast(run.read(table)).notes)


def test_a_run_remembers_its_reading_and_its_target(trained, table):
    name, marked, empty = table.columns[1], table.copy(), table.copy()
    marked.iloc[-5], empty.iloc[-5] = 7, None
    forecast = trained(marked, "--missing", 7, "--target", name)
    assert list(forecast(marked).columns) == [name]
    pd.testing.assert_frame_equal(forecast(marked), forecast(empty))


def test_a_folder_in_use_is_refused(cli, file, tmp_path):
    (tmp_path / "run").mkdir()
    with locked(tmp_path / "run"):
        assert "in use" in cli("train", file, *QUICK, "--out", "run", "--overwrite", fails=True)
    cli("train", file, *QUICK, "--out", "run")
    assert len({path.stat().st_mode for path in tmp_path.glob("run/*")}) == 1


@pytest.mark.parametrize("damage", ["weight", "header", "end"])
def test_damaged_weights_are_called_corrupt(cli, file, tmp_path, damage):
    cli("train", file, *QUICK, "--out", "run")
    path = tmp_path / "run/model.safetensors"
    content = bytearray(path.read_bytes())
    content[-100] ^= damage == "weight"
    path.write_bytes(content.replace(b"sensor 1", b"sensor 9") if damage == "header" else content)
    os.truncate(path, len(content) - 4 * (damage == "end"))
    assert "corrupt" in cli("forecast", "run", file, fails=True)
    assert "corrupt" in cli("train", file, *QUICK, "--out", "run", "--resume", fails=True)


def test_a_run_of_version_1_keeps_the_recipe_that_it_had(cli, table, tmp_path):
    table.to_csv("traffic.csv")
    cli("train", "traffic.csv", *QUICK, "--out", "run")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    del metrics["settings"]["warm_up"]
    metrics["settings"] |= {"alpha": 0.75, "batch_size": 256, "options": {}}
    (tmp_path / "run/metrics.json").write_text(json.dumps(metrics))
    resume = "train", "traffic.csv", *QUICK, "--out", "run", "--resume"
    assert "test MSE" in cli(*resume)
    assert "batch_size" in cli(*resume, "--batch-size", 5, fails=True)


def test_a_channel_without_a_value_in_its_window_gets_no_forecast(trained, table):
    forecast = trained(table)
    table.iloc[-24:, 1] = None
    assert forecast(table).isna().mean().tolist() == [0, 1, 0]


def test_names_stay_text_in_the_forecasts(cli, table, tmp_path):
    names = ["date", "net\r=1+1", "a,b"]
    table.set_axis(names, axis=1).rename_axis("time").to_parquet("named.parquet")
    cli("train", "named.parquet", *QUICK, "--out", "run", "--save-forecasts")
    printed = pd.read_csv(io.StringIO(cli("forecast", "run", "named.parquet")))
    assert list(printed) == ["date_", *names] and len(printed) == 8
    assert list(pd.read_csv(tmp_path / "run/test_forecasts.csv")) == ["cutoff", "date_", *names]


@pytest.mark.slow
def test_a_closed_pipe_ends_a_command_quietly(file, tmp_path):
    command = [sys.executable, "-m", "tsfast", "periods", file]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, cwd=tmp_path) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.parametrize(
    "model", [pytest.param(x, marks=[pytest.mark.slow] * (x != "timeemb")) for x in MODELS]
)
def test_any_model_trains_in_bfloat16_and_the_run_says_so(cli, table, tmp_path, monkeypatch, model):
    table[:160].to_csv("short.csv")
    command = "train", "short.csv", *QUICK, "--model", model, "--epochs", 1, "--out", "run"
    dtypes = set()

    def loss(*args):
        dtypes.add((torch.ones(1, 1) @ torch.ones(1, 1)).dtype)
        return training_loss(*args)

    monkeypatch.setattr("tsfast.training.trainer.training_loss", loss)
    cli(*command, "--precision", "bfloat16")
    assert dtypes == {torch.bfloat16}
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert (metrics["format_version"], metrics["settings"]["precision"]) == (3, "bfloat16")
    assert "different precision" in cli(*command, "--resume", fails=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 3, "sett', "corrupt"),
        ('{"format_version": 3}', "corrupt"),
        ('{"format_version": 99}', "newer"),
        ('{"format_version": 3, "settings": {}}', "cannot resume"),
    ],
)
def test_unusable_metrics_get_one_line(cli, file, tmp_path, text, cause):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/metrics.json").write_text(text)
    assert cause in cli("train", file, *QUICK, "--out", "run", "--resume", fails=True)
