"""Time-Series-Library: our models under its run.py, and the periodic embedding in its models."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from torch import Tensor, nn

from tsfast.data import Clock, Series, read_series
from tsfast.data.grid import with_every_step
from tsfast.data.windows import Windows
from tsfast.integrations.extra_loss import with_extra_loss
from tsfast.integrations.marks import StepsFromMarks
from tsfast.models import MODELS, build_model
from tsfast.ops import PeriodicEmbedding
from tsfast.ops.core import checks
from tsfast.training.model_options import options_from_data
from tsfast.training.recipes import split_for

Backbone = TypeVar("Backbone", bound=nn.Module)
# The library's loader reads the values itself. Only the calendar is needed, so no doubt raises.
_SETTLED = {"earlier": True, "repeats": "mean", "moves_dates": True, "local_offsets": []}
_AS_ITS_LOADER: dict[str, Any] = {"found": _SETTLED | {"decimal": "."}, "keep_sentinels": True}
_NEED_TIME = ("timeemb", "cyclenet", "fourier-transformer", "timesnet", "fedformer")
_STEP_SECONDS = {"s": 1, "t": 900, "min": 900, "15min": 900, "d": 86400, "b": 86400}


def _steps_of(series: Series, scaled: bool, exact: bool) -> StepsFromMarks:
    if series.timestamps is None or series.clock is None:
        raise ValueError(f"{series.name} has no dates, so its marks cannot be numbered")
    steps = StepsFromMarks(series.timestamps[0], series.clock, scaled)
    if exact and series.timestamps[-1].tz_localize(None) >= steps.exact_until:
        raise ValueError(
            f"calendar marks repeat from {steps.exact_until.date()} on, within {series.name}; "
            "have the loader put row numbers in x_mark"
        )
    return steps


class Model(nn.Module):
    """One of `tsfast.models.MODELS` as a Time-Series-Library forecaster. See `adapt`."""

    loss_factor = 1

    def __init__(
        self, configs: Any, name: str = "timeemb", flags: Mapping[str, str] | None = None,
        **options: Any,
    ) -> None:  # fmt: skip
        super().__init__()
        task = getattr(configs, "task_name", "long_term_forecast")
        checks.choice("task_name", task, ("long_term_forecast", "short_term_forecast"))
        options |= {option: getattr(configs, flag) for option, flag in (flags or {}).items()}
        sizes = configs.seq_len, configs.pred_len
        scaled = getattr(configs, "embed", "timeF") == "timeF"
        # The library's SMAPE ends in a factor of 200, which is part of the loss and no loss scale.
        is_smape = task == "short_term_forecast" and getattr(configs, "loss", "") == "SMAPE"
        self.loss_factor = 200 if is_smape else 1
        self.steps: StepsFromMarks | None = None
        if name in _NEED_TIME or options.get("transform") == "cycle":
            file = Path(getattr(configs, "root_path", ""), getattr(configs, "data_path", ""))
            if file.is_file():
                series = with_every_step(read_series(file, **_AS_ITS_LOADER))
                windows = Windows(series, *sizes, split_for(series))
                options = options_from_data(name, windows, options)
                if series.clock:
                    self.steps = _steps_of(series, scaled, exact=name == "fourier-transformer")
            else:
                clock = Clock(_STEP_SECONDS.get(getattr(configs, "freq", "h"), 3600))
                self.steps = StepsFromMarks(pd.Timestamp("2016-01-01"), clock, scaled)
        self.model = build_model(name, *sizes, configs.enc_in, **options)

    def forward(
        self, x_enc: Tensor, x_mark_enc: Tensor | None = None, x_dec: Tensor | None = None,
        x_mark_dec: Tensor | None = None, mask: Tensor | None = None,
    ) -> Tensor:  # fmt: skip
        timed = self.steps is not None and x_mark_enc is not None
        y = self.model(x_enc, self.steps(x_mark_enc)[:, -1] + 1 if timed else None)  # type: ignore[misc]
        extra = getattr(self.model, "aux_loss", None) if self.training else None
        return y if extra is None else with_extra_loss(y, extra / self.loss_factor)


def adapt(
    name: str, flags: Mapping[str, str] | None = None, **options: Any
) -> Callable[[Any], Model]:
    """What a file in the library's models folder calls `Model`: `Model = adapt("tfdnet-ik")`.

    The sizes come from `--seq_len`, `--pred_len` and `--enc_in`. run.py's other defaults are not
    the papers', so a flag sets an option only if `flags` names it: `{"layers": "e_layers"}`.
    """
    checks.choice("model", name, list(MODELS))
    return functools.partial(Model, name=name, flags=flags, **options)


class _PeriodicMarks(nn.Module):
    def __init__(self, embedding: PeriodicEmbedding, steps: StepsFromMarks | None) -> None:
        super().__init__()
        self.embedding, self.steps = embedding, steps

    def forward(self, marks: Tensor) -> Tensor:
        if self.steps is None and marks.shape[-1] != 1:
            raise ValueError(
                f"x_mark has {marks.shape[-1]} features; give use_periodic_embedding the series, "
                "or put one column of step numbers in x_mark"
            )
        return self.embedding(marks[..., 0] if self.steps is None else self.steps(marks))


def use_periodic_embedding(
    model: Backbone, omega: Tensor | Sequence[float], series: Series | None = None,
    origin: int | None = None,
) -> Backbone:  # fmt: skip
    """Replaces every `temporal_embedding` in the model with a `PeriodicEmbedding`, in place.

    Call it before making the optimizer, and give that `two_speed_groups(model)`.

    Args:
        series: the data file, as `read_series` gives it. The loader's calendar marks are then
            turned into step numbers. Without it, x_mark must be `[B, L, 1]` step numbers.
        origin: by default the middle of the series' training rows, or else zero.
    """
    owners = [part for part in model.modules() if "temporal_embedding" in part._modules]
    if not owners:
        raise ValueError(f"{type(model).__name__} has no temporal_embedding to replace")
    series = series and with_every_step(series)  # as the marks count them
    if origin is None:
        origin = series.first_step + len(series.values) * 35 // 100 if series else 0
    for owner in owners:
        old: Any = owner.temporal_embedding
        if isinstance(old, _PeriodicMarks):
            raise ValueError("the model already has a periodic embedding")
        scaled, weight = not hasattr(old, "hour_embed"), next(old.parameters())
        embedding = PeriodicEmbedding(weight.shape[0 if scaled else 1], omega, origin)
        steps = _steps_of(series, scaled, exact=True) if series else None
        owner.temporal_embedding = _PeriodicMarks(embedding, steps).to(weight).train(old.training)
    return model
