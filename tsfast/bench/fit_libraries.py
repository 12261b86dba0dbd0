"""One `fit` and one `predict` in each forecasting library, as its own manual writes them.

A function takes the model's name, a frame with one column for each channel, and the number of
training steps. It returns the forecast. Widths and batch sizes are the library's defaults.
"""

import importlib
import math
import tempfile
from typing import Any

import numpy as np
import pandas as pd

from tsfast.bench.table import Library

LENGTH = 96  # of the input and of the horizon
_QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}


def _long(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def darts(name: str, frame: pd.DataFrame, steps: int) -> Any:
    series = importlib.import_module("darts").TimeSeries.from_dataframe(frame)
    options: dict[str, Any] = {
        "RNN": {"training_length": 2 * LENGTH},
        "TCN": {"input_chunk_length": 2 * LENGTH, "output_chunk_length": LENGTH},
        "TFT": {"output_chunk_length": LENGTH, "add_relative_index": True},
    }.get(name, {"output_chunk_length": LENGTH})
    model = getattr(importlib.import_module("darts.models"), f"{name}Model")(
        **{"input_chunk_length": LENGTH, **options},
        n_epochs=steps,
        random_state=0,
        pl_trainer_kwargs={"max_steps": steps, **_QUIET},
    )
    return model.fit(series).predict(LENGTH).values()


def neuralforecast(name: str, frame: pd.DataFrame, steps: int) -> Any:
    kind = getattr(importlib.import_module("neuralforecast.models"), name)
    together = {"n_series": frame.shape[1]} if kind.MULTIVARIATE else {}
    model = kind(h=LENGTH, input_size=LENGTH, max_steps=steps, **together, **_QUIET)
    forecaster = importlib.import_module("neuralforecast").NeuralForecast([model], freq="h")
    forecaster.fit(_long(frame))
    return forecaster.predict()[name].to_numpy()


def gluonts(name: str, frame: pd.DataFrame, steps: int) -> Any:
    data = importlib.import_module("gluonts.dataset.pandas").PandasDataset(dict(frame), freq="h")
    options: Any = {"DeepAR": {"freq": "h"}, "PatchTST": {"patch_len": 16}}.get(name, {})
    epochs = math.ceil(steps / 50)
    with tempfile.TemporaryDirectory() as folder:
        estimator = getattr(importlib.import_module("gluonts.torch"), f"{name}Estimator")(
            prediction_length=LENGTH,
            context_length=LENGTH,
            num_batches_per_epoch=steps // epochs,
            trainer_kwargs={"max_epochs": epochs, "default_root_dir": folder, **_QUIET},
            **options,
        )
        return np.stack([x.quantile(0.5) for x in estimator.train(data).predict(data)])


def pytorch_forecasting(name: str, frame: pd.DataFrame, steps: int) -> Any:
    library, long = importlib.import_module("pytorch_forecasting"), _long(frame)
    long["step"] = long.groupby("unique_id").cumcount()
    lengths = {"max_encoder_length": LENGTH, "max_prediction_length": LENGTH}
    data = library.TimeSeriesDataSet(
        long, "step", "y", ["unique_id"], time_varying_unknown_reals=["y"], **lengths
    )
    model = getattr(library, name).from_dataset(data)
    trainer = importlib.import_module("lightning.pytorch").Trainer(
        max_steps=steps, enable_checkpointing=False, **_QUIET
    )
    trainer.fit(model, data.to_dataloader(batch_size=64))
    last = library.TimeSeriesDataSet.from_dataset(data, long, predict=True)
    return model.predict(last, trainer_kwargs=dict(_QUIET)).numpy()


LIBRARIES = {  # by the name of the package
    "darts": Library(darts, "NBEATS NHiTS TCN TFT TiDE TSMixer DLinear RNN BlockRNN Transformer"),
    "neuralforecast": Library(
        neuralforecast, "DLinear NHITS TiDE TSMixer PatchTST iTransformer LSTM TCN"
    ),
    "gluonts": Library(gluonts, "DeepAR PatchTST DLinear"),
    "pytorch_forecasting": Library(pytorch_forecasting, "DeepAR NHiTS TemporalFusionTransformer"),
}
