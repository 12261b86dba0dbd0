import io
import json

import pandas as pd
import pytest
import safetensors.torch
import torch

from tests.models.small import OPTIONS
from tsfast.models import MODELS


def train_args(file, model="timeemb", epochs=1):
    options = [f"--option={k}={json.dumps(v)}" for k, v in OPTIONS.get(model, {}).items()]
    sizes = f"--seq-len 24 --pred-len 16 --epochs {epochs} --batch-size 64 --quiet --out run"
    return ["train", file, "--model", model, *sizes.split(), *options]


@pytest.mark.parametrize("model", MODELS)
def test_train_then_forecast(cli, file, table, tmp_path, model):
    cli(*train_args(file, model))
    names = {path.name for path in (tmp_path / "run").iterdir()}
    assert names == {"metrics.json", "model.safetensors", "forecast.png"}
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert 0 < metrics["mae"] ** 2 <= metrics["mse"] < 5 and metrics["test_windows"] == 85
    forecast = pd.read_csv(io.StringIO(cli("forecast", "run", file)), index_col=0, parse_dates=True)
    assert list(forecast.columns) == list(table.columns)
    assert list(forecast.index) == list(pd.date_range(table.index[-1], periods=17, freq="h")[1:])
    assert ((forecast.mean() - table.mean()).abs() < 3 * table.std()).all()


def test_a_later_file_agrees_with_the_training_file(cli, file, table):
    cli(*train_args(file, epochs=3), "--precision", "bfloat16")
    table[-31:].to_csv("tail.csv")
    assert cli("forecast", "run", "tail.csv") == cli("forecast", "run", file)


def test_a_run_is_not_overwritten_unasked(cli, file, tmp_path):
    cli(*train_args(file))
    before = (tmp_path / "run/model.safetensors").read_bytes()
    assert "--overwrite" in cli(*train_args(file), "--seed", 1, fails=True)
    assert "different seed" in cli(*train_args(file), "--seed", 1, "--resume", fails=True)
    assert (tmp_path / "run/model.safetensors").read_bytes() == before
    cli(*train_args(file), "--seed", 1, "--overwrite")
    assert (tmp_path / "run/model.safetensors").read_bytes() != before


def test_bad_files_get_one_line(cli, file, table, tmp_path):
    cli(*train_args(file))
    (tmp_path / "empty.csv").touch()
    table[:10].to_csv("short.csv")
    table.iloc[:, :2].to_csv("narrow.csv")
    table[::2].to_csv("coarse.csv")
    table.assign(**{"sensor 2": float("nan")}).to_csv("nan.csv", na_rep="NaN")
    for name, cause in [("absent", "no such file"), ("empty", "empty"), ("short", "too short")]:
        assert cause in cli(*train_args(f"{name}.csv"), "--out", "other", fails=True)
        assert cause in cli("forecast", "run", f"{name}.csv", fails=True)
    assert "2 channels and the model expects 3" in cli("forecast", "run", "narrow.csv", fails=True)
    assert "a step of 2.0 h" in cli("forecast", "run", "coarse.csv", fails=True)
    assert "sensor 2" in cli("forecast", "run", "nan.csv", fails=True)


def test_bad_checkpoints_get_one_line(cli, file, tmp_path):
    cli(*train_args(file))
    path = tmp_path / "run/model.safetensors"
    whole, tensors = path.read_bytes(), {"x": torch.ones(1)}
    torch.save(tensors, pickled := io.BytesIO())
    header = {"tsfast": "model", "format_version": "1", "config": "{}"}
    for content, cause in [
        (whole[:-9], "truncated"),
        (pickled.getvalue(), "not safetensors"),
        (safetensors.torch.save(tensors), "not a tsfast model"),
        (safetensors.torch.save(tensors, header), "corrupt"),
        (safetensors.torch.save(tensors, header | {"format_version": "99"}), "newer"),
    ]:
        path.write_bytes(content)
        assert cause in cli("forecast", "run", file, fails=True)


def test_forecast_matches_columns_by_name_and_writes_no_formula(cli, table):
    table = table.set_axis(["=SUM(A1)", "Wärme", "-x"], axis=1)
    table.to_csv("named.csv")
    cli(*train_args("named.csv"))
    expected = cli("forecast", "run", "named.csv")
    assert expected.startswith("date,'=SUM(A1),Wärme,'-x\n")
    table.iloc[:, ::-1].rename(columns=str.upper).assign(extra=1).to_csv("other.csv", sep=";")
    table.to_csv("bare.csv", header=False)
    assert cli("forecast", "run", "other.csv") == cli("forecast", "run", "bare.csv") == expected
