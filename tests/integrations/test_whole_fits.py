"""Other libraries' own `fit`, `predict`, `save` and `load`, inside `tsfast.accelerating()`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tsfast
from tsfast.bench.fit_libraries import LIBRARIES

QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def frame(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ((table - table.mean()) / table.std()).astype("float32")


def printed_without_tsfast(code):
    command = [sys.executable, "-c", f"import sys; sys.modules['tsfast'] = None; {code}"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def ragged_panel():
    """Series of different lengths, with gaps, weights and static values."""
    random, parts = np.random.default_rng(0), []
    for name, length in enumerate((90, 60, 75)):
        columns = {
            "y": random.normal(size=length),
            "heat": random.normal(size=length),
            "available_mask": (random.random(length) > 0.6).astype(float),
            "sample_weight": random.random(length),
        }
        parts.append(pd.DataFrame({"unique_id": name, "ds": range(90 - length, 90), **columns}))
    return pd.concat(parts), pd.DataFrame({"unique_id": range(3), "size": [1.0, 2.0, 4.0]})


def neuralforecast_fit(name, **options):
    library = pytest.importorskip("neuralforecast")
    kind = getattr(pytest.importorskip("neuralforecast.models"), name)
    exogenous = {"hist_exog_list": ["heat"], "stat_exog_list": ["size"]}
    model = kind(h=4, input_size=8, max_steps=6, **exogenous, **options, **QUIET)
    forecaster = library.NeuralForecast([model], freq=1)
    forecaster.fit(*ragged_panel(), val_size=4)
    return forecaster


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("MLP", {"hidden_size": 16, "windows_batch_size": 64, "step_size": 2}),
        ("MLP", {"hidden_size": 16, "start_padding_enabled": True, "windows_batch_size": None}),
        ("MLPMultivariate", {"hidden_size": 16, "n_series": 3}),
    ],
)
def test_neuralforecast_draws_the_same_batches(name, options):
    plain = neuralforecast_fit(name, **options)
    with tsfast.accelerating(quiet=True) as summary:
        fused = neuralforecast_fit(name, **options)
    assert "gathered only the windows that it sampled" in str(summary)
    losses = [x.models[0].train_trajectories for x in (fused, plain)]
    np.testing.assert_allclose(*losses, rtol=1e-4)
    np.testing.assert_allclose(fused.predict()[name], plain.predict()[name], atol=1e-4)


@pytest.mark.parametrize("fault", ["another version", "other windows"])
def test_neuralforecast_falls_back_to_its_own_windows(fault, monkeypatch):
    library = pytest.importorskip("neuralforecast")
    if fault == "another version":
        monkeypatch.setattr(library, "__version__", "99.0.0")
    else:
        wrong = "tsfast.integrations.neuralforecast_windows._usable"
        monkeypatch.setattr(wrong, lambda *_: torch.arange(3))
    plain = neuralforecast_fit("MLP", hidden_size=16)
    with tsfast.accelerating(quiet=True) as summary:
        fused = neuralforecast_fit("MLP", hidden_size=16)
    assert "its own window sampling was kept" in str(summary)
    np.testing.assert_allclose(fused.predict()["MLP"], plain.predict()["MLP"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "name"),
    [("darts", "BlockRNN"), ("gluonts", "DLinear"), ("pytorch_forecasting", "NHiTS")],
)
def test_a_fit_gives_the_untouched_forecast(library, name, frame):
    pytest.importorskip(library)

    def fit():
        torch.manual_seed(0)
        np.random.seed(0)
        return LIBRARIES[library].function(name, frame, 8)

    wanted = fit()
    with tsfast.accelerating(quiet=True) as summary:
        found = fit()
    reports = [report for reports in summary.models.values() for report in reports]
    assert any(counts["graph"] for report in reports for counts in report.calls.values())
    np.testing.assert_allclose(found, wanted, atol=0.05)


@pytest.mark.slow
def test_darts_loads_what_was_saved(frame):
    series = pytest.importorskip("darts").TimeSeries.from_dataframe(frame)
    model = pytest.importorskip("darts.models").TSMixerModel(
        24, 8, n_epochs=1, pl_trainer_kwargs=QUIET
    )
    with tsfast.accelerating(quiet=True) as summary:
        model.fit(series).save("model.pt")
    assert "× MLP" in str(summary)
    load = "from darts.models import TSMixerModel; model = TSMixerModel.load('model.pt')"
    found = printed_without_tsfast(f"{load}; print(model.predict(8).values()[0, 0])").split()[-1]
    assert float(found) == pytest.approx(model.predict(8).values()[0, 0], abs=1e-5)


@pytest.mark.slow
def test_gluonts_loads_what_was_saved(frame, tmp_path):
    data = pytest.importorskip("gluonts.dataset.pandas").PandasDataset(dict(frame), freq="h")
    estimator = pytest.importorskip("gluonts.torch").SimpleFeedForwardEstimator(
        8, num_batches_per_epoch=8, trainer_kwargs={"max_epochs": 1, **QUIET}
    )
    with tsfast.accelerating(quiet=True):
        predictor = estimator.train(data)
        wanted = next(iter(predictor.predict(data))).mean
        predictor.serialize(tmp_path)
    assert not any(b"tsfast" in path.read_bytes() for path in tmp_path.glob("*.*"))
    found = next(iter(type(predictor).deserialize(tmp_path).predict(data))).mean
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.slow
def test_pytorch_forecasting_loads_what_was_saved(frame):
    library = pytest.importorskip("pytorch_forecasting")
    long = pd.DataFrame({"y": frame.iloc[:, 0].to_numpy(), "step": range(len(frame)), "id": 0})
    data = library.TimeSeriesDataSet(
        long, "step", "y", ["id"], max_prediction_length=8, time_varying_unknown_reals=["y"]
    )
    model = library.NBeats.from_dataset(data)
    trainer = pytest.importorskip("lightning.pytorch").Trainer(max_steps=6, **QUIET)
    with tsfast.accelerating(quiet=True):
        trainer.fit(model, data.to_dataloader())
        trainer.save_checkpoint("model.ckpt")
    assert b"tsfast" not in Path("model.ckpt").read_bytes()
    loaded = library.NBeats.load_from_checkpoint("model.ckpt", weights_only=False)
    torch.testing.assert_close(loaded.predict(data), model.predict(data))
