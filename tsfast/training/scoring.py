"""Errors on the validation and test windows, and the test forecasts themselves."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from tsfast.data import DataError
from tsfast.data.windows import Batch, Windows
from tsfast.host.tables import write_csv
from tsfast.training import ranks
from tsfast.training.forecaster import Forecaster


def _forecasts(
    model: nn.Module, windows: Windows, rows: Tensor, batch_size: int
) -> Iterator[tuple[Tensor, Batch, Tensor]]:
    """Each window's forecast, made independently of the others in its batch.

    Those others are later windows, whose inputs hold its targets.
    """
    mixing: list[Any] = [part for part in model.eval().modules() if hasattr(part, "per_window")]
    try:
        for part in mixing:
            part.per_window = True
        for some in rows.split(batch_size):
            batch = windows.batch(some)
            yield some, batch, model(batch.x, batch.time)
    finally:
        for part in mixing:
            del part.per_window


@torch.no_grad()
def score(model: nn.Module, windows: Windows, rows: Tensor, batch_size: int) -> dict[str, float]:
    """MSE and MAE on the standardised scale, over each window once and observed values only."""
    sums = torch.zeros(4, dtype=torch.float64)
    for part, batch, forecast in _forecasts(model, windows, ranks.own_part(rows), batch_size):
        pred, target, observed = batch.scored(forecast)
        error = (pred - target).flatten() if observed is None else (pred - target)[observed]
        found = torch.stack([error.square().sum(), error.abs_().sum()]).tolist()
        sums += torch.tensor([*found, len(error), len(part)], dtype=torch.float64)
    squares, sizes, count, scored = ranks.total(sums.to(rows.device)).tolist()
    if count == 0:
        raise DataError("every value in the validation or the test split is missing")
    return {"mse": squares / count, "mae": sizes / count, "windows": int(scored)}


@torch.no_grad()
def errors_by_channel(
    run: Forecaster, windows: Windows, batch_size: int, path: Path | None = None
) -> dict[str, dict[str, float | None]]:
    """The test errors of the channels that a run forecasts, in the file's own units.

    A new file at `path` gets a row for each window and step. Its cutoff is the last time read.
    """
    series, names, ahead = windows.series, run.target or run.columns, np.arange(windows.pred_len)
    channels, sums = [series.columns.index(name) for name in names], np.zeros((3, len(names)))
    times, labels = series.times, ["cutoff", str(series.times.name)]
    observed = np.ones(series.values.shape, bool) if series.observed is None else series.observed
    for rows, _, forecast in _forecasts(run.model, windows, windows.test, batch_size):
        first = rows.cpu().numpy()[:, None]
        values = windows.scaler.unscale(forecast, series.values[first - 1])[..., channels]
        steps = (first + ahead).ravel()
        values, seen = values.reshape(len(steps), -1), observed[steps][:, channels]
        error = np.abs(values - series.values[steps][:, channels]) * seen
        sums += [np.square(error).sum(0), error.sum(0), seen.sum(0)]
        if path:
            cutoffs = (first - 1).repeat(len(ahead))
            table = pd.DataFrame(values, [times[cutoffs], times[steps]], names)
            with path.open("a", encoding="utf-8", newline="") as file:
                write_csv(table, file, labels, header=not file.tell(), float_format="%.9g")
    return {
        name: {"mse": squares / count if count else None, "mae": sizes / count if count else None}
        for name, (squares, sizes, count) in zip(names, sums.T.tolist(), strict=True)
    }
