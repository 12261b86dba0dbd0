"""TimeEmb and TFDNet as multivariate models for `NeuralForecast(...).fit` and `.predict`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsfast import models
from tsfast.data import read_series
from tsfast.data.grid import with_every_step
from tsfast.host.private import assert_on_device

try:
    from neuralforecast.common._base_model import BaseModel
    from neuralforecast.core import MODEL_FILENAME_DICT
    from neuralforecast.losses.pytorch import MSE
except ImportError as error:
    raise ImportError(
        'this needs neuralforecast: in a clone, pip install ".[neuralforecast]"'
    ) from error

STEP = "step"
_WRAP = 10_080_000  # a thousand weeks of minutes: float32 holds it, and each usual cycle divides it
_EVERY_DATE = {"moves_dates": True, "local_offsets": []}  # only their step numbers are used
_DEFAULTS = {
    "valid_loss": None,
    "learning_rate": 1e-3,
    "max_steps": 1000,
    "val_check_steps": 100,
    "batch_size": 32,
    "valid_batch_size": None,
    "windows_batch_size": 128,
    "inference_windows_batch_size": 256,
    "start_padding_enabled": False,
}


def add_steps(frame: pd.DataFrame, time_col: str = "ds") -> pd.DataFrame:
    """The long table with a column "step", for `TimeEmb(hist_exog_list=["step"])`.

    neuralforecast shows a model no timestamps, so this is how one learns the time of day.
    """
    codes, times = pd.factorize(frame[time_col], sort=True)
    if times.dtype.kind in "iu":
        steps = np.asarray(times)
    else:
        dated = read_series(pd.DataFrame({"ds": times, "y": 0.0}), found=_EVERY_DATE)
        series = with_every_step(dated)
        steps = series.step_numbers
        steps = steps if series.observed is None else steps[series.observed[:, 0]]
    return frame.assign(**{STEP: np.fmod(steps, _WRAP)[codes]})


class _Adapter(BaseModel):
    EXOGENOUS_FUTR = EXOGENOUS_HIST = EXOGENOUS_STAT = RECURRENT = False
    MULTIVARIATE = True

    def forward(self, windows_batch: dict[str, Tensor]) -> Tensor:
        x = windows_batch["insample_y"]
        time = x.new_zeros(len(x), dtype=torch.int64)
        if self.hist_exog_list:  # a series that starts late holds zeros
            last = windows_batch["hist_exog"][:, 0, -1].amax(1)
            advice = "steps were scaled: use scaler_type, not local_scaler_type"
            assert_on_device((last == last.round()).all(), advice)
            time = last.long() + 1
        y = self.model(x, time).unflatten(1, (self.h, -1))
        # Distributions read their outputs parameter by parameter, and quantiles series by series.
        return (y if self.loss.is_distribution_output else y.mT).flatten(2)


class TimeEmb(_Adapter):
    """`tsfast.models.TimeEmb`. Other keywords are those of any neuralforecast model.

    With `hist_exog_list=["step"]` and `add_steps`, the banks follow the clock, by default
    `((24, 1),)`. Without, there is one bank of a single slot.
    """

    EXOGENOUS_HIST = True

    def __init__(
        self, h: int, input_size: int, n_series: int, slots: Sequence[Sequence[int]] | None = None,
        hidden: int = 512, **kwargs: Any,
    ) -> None:  # fmt: skip
        sizes = {"h": h, "input_size": input_size, "n_series": n_series}
        super().__init__(**{"loss": MSE(), **_DEFAULTS, **kwargs, **sizes})
        if self.hist_exog_list not in ([], [STEP]) or (slots and not self.hist_exog_list):
            raise ValueError(
                f"TimeEmb's slots need hist_exog_list=[{STEP!r}], which add_steps supplies, and it "
                f"takes no other feature; got {self.hist_exog_list}"
            )
        if slots is None:
            slots = [(24 if self.hist_exog_list else 1, 1)]
        outputs = h * self.loss.outputsize_multiplier
        self.model = models.TimeEmb(self.input_size, outputs, n_series, slots, hidden)

    def _get_temporal_exogenous_cols(self, temporal_cols: Any) -> list[str]:
        return []  # so that the window's scaler leaves the steps alone


class TFDNet(_Adapter):
    """`tsfast.models.TFDNet`. Other keywords are those of any neuralforecast model."""

    def __init__(
        self, h: int, input_size: int, n_series: int, mode: str = "ik", rank: int | None = None,
        num_kernels: int = 4, dropout: float = 0.05, n_fft: Sequence[int] = (8, 16, 32),
        kernel_size: int = 25, **kwargs: Any,
    ) -> None:  # fmt: skip
        sizes = {"h": h, "input_size": input_size, "n_series": n_series}
        super().__init__(**{"loss": MSE(), **_DEFAULTS, **kwargs, **sizes})
        outputs = h * self.loss.outputsize_multiplier
        options = mode, rank, num_kernels, dropout, n_fft, kernel_size
        self.model = models.TFDNet(self.input_size, outputs, n_series, *options)


# NeuralForecast.save and .load find a model's class here.
for _model in (TimeEmb, TFDNet):
    MODEL_FILENAME_DICT.setdefault(_model.__name__.lower(), _model)
