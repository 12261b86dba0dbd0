import numpy as np
import pandas as pd
import pytest
import torch

pytest.importorskip("neuralforecast")

from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import MQLoss
from neuralforecast.models import TSMixer

import tsfast
from tsfast.data import Clock
from tsfast.integrations.neuralforecast import TFDNet, TimeEmb, add_steps

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture
def frame(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long = table.rename_axis("ds").melt(var_name="unique_id", value_name="y", ignore_index=False)
    return long.reset_index()


def test_fit_predict_save_and_load(frame):
    sizes = {
        "h": 12,
        "input_size": 48,
        "n_series": 3,
        "max_steps": 80,
        "learning_rate": 5e-3,
        **QUIET,
    }
    timed = TimeEmb(hist_exog_list=["step"], scaler_type="standard", alias="timed", **sizes)
    forecaster = NeuralForecast([TimeEmb(**sizes), timed, TFDNet(**sizes)], "h")
    past = add_steps(frame[frame["ds"] < frame["ds"].unique()[-12]])
    forecaster.fit(past)
    found = forecaster.predict()
    both = found.merge(frame)
    flat = (both["y"] - both["unique_id"].map(past.groupby("unique_id")["y"].mean())).abs().mean()
    assert len(both) == 36
    for name in ("TimeEmb", "timed", "TFDNet"):
        assert (both[name] - both["y"]).abs().mean() < 0.7 * flat
    forecaster.save("saved")
    later = past[past["ds"] >= past["ds"].unique()[101]]
    pd.testing.assert_frame_equal(
        NeuralForecast.load("saved").predict(later), found, check_like=True
    )


def test_quantiles(frame):
    model = TFDNet(
        4, 24, 3, "mk", loss=MQLoss(level=[80]), max_steps=60, learning_rate=0.01, **QUIET
    )
    forecaster = NeuralForecast([model], "h")
    forecaster.fit(frame)
    low, median, high = (
        forecaster.predict()[f"TFDNet-{part}"].mean() for part in ("lo-80", "median", "hi-80")
    )
    assert low < median < high


def test_steps_follow_the_clock_across_a_gap(frame):
    gappy = add_steps(frame[frame["ds"].dt.day != 3])
    assert np.array_equal(gappy["step"], gappy["ds"].map(Clock(3600).step_number))
    with pytest.raises(ValueError, match="add_steps"):
        TimeEmb(4, 24, 3, slots=[(24, 1)])


def test_an_accelerated_model_trains_under_lightning_as_it_did(frame):
    found = []
    for fast in (False, True):
        model = TSMixer(12, 48, 3, dropout=0.0, max_steps=8, **QUIET)
        if fast:
            tsfast.accelerate(model, {"insample_y": torch.randn(32, 48, 3)})
            assert "perceptron" in str(tsfast.acceleration_report(model))
        forecaster = NeuralForecast([model], "h")
        forecaster.fit(frame)
        found.append(forecaster.predict()["TSMixer"])
    np.testing.assert_allclose(*found, 1e-3, 1e-3)
