"""A trained model with all that it needs to forecast a file in the file's own units."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from tsfast.data import Clock, DataError, Series, read_series
from tsfast.data.grid import on_clock, with_every_step
from tsfast.data.options import listed
from tsfast.data.windows import Scaler
from tsfast.models import build_model
from tsfast.training import checkpoint

CHECKPOINT = "model.safetensors"


@dataclass
class Forecaster:
    """A trained model with its scaler and calendar. It forecasts in the file's own units."""

    model: nn.Module
    name: str
    seq_len: int
    pred_len: int
    options: dict[str, Any]
    columns: list[str]
    clock: Clock | None
    scaler: Scaler
    reading: dict[str, Any] = field(default_factory=dict)  # see `Series.reading`
    target: list[str] | None = None  # the columns that it forecasts, where not all
    counts_rows: bool = True  # whether, without dates, step numbers were row numbers from zero
    serve: Callable[..., torch.Tensor] | None = None  # what forecasts in place of the model

    def save(self, folder: Path) -> None:
        tensors = {f"model/{key}": value for key, value in self.model.state_dict().items()}
        tensors["scaler/mean"] = torch.from_numpy(self.scaler.mean)
        tensors["scaler/std"] = torch.from_numpy(self.scaler.std)
        apart = "model", "scaler", "serve"
        config = {name: value for name, value in vars(self).items() if name not in apart}
        config["clock"] = self.clock and dataclasses.asdict(self.clock)
        checkpoint.save(folder / CHECKPOINT, "model", tensors, config)

    @classmethod
    def load(cls, folder: str | Path) -> "Forecaster":
        """Opens the folder of a finished run. The model is on the CPU, in evaluation mode."""
        path = Path(folder) / CHECKPOINT
        tensors, config = checkpoint.load(path, "model")
        try:
            scaler = Scaler(tensors.pop("scaler/mean").numpy(), tensors.pop("scaler/std").numpy())
            sizes = config["seq_len"], config["pred_len"], len(config["columns"])
            with torch.random.fork_rng(devices=[]):
                model = build_model(config["name"], *sizes, **config["options"])
            model.load_state_dict({k.removeprefix("model/"): v for k, v in tensors.items()})
            config["clock"] = config["clock"] and Clock.from_json(config["clock"])
            return cls(model.eval(), scaler=scaler, **config)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is corrupt: {error}") from None

    def read(self, file: Any, **options: Any) -> Series:
        """`read_series` with the options of the training file, unless these say otherwise."""
        missing = [*self.reading.get("missing", ()), *np.ravel(options.pop("missing", ())).tolist()]
        ours = {"keep_rows": False, "missing": missing, "needed": self.columns}
        return read_series(file, **self.reading | ours | options)

    @torch.no_grad()
    def forecast(self, series: Series) -> Series:
        """The `pred_len` steps that follow the series, with the training file's columns.

        A channel with no value in the last `seq_len` rows is forecast as NaN.
        """
        notes: list[str] = []
        positions = self._positions(series)
        series = self._as_in_training(series, notes)
        if (rows := len(series.values)) < self.seq_len:
            raise DataError(
                f"{series.name} is too short: it has {rows} rows, and seq_len is {self.seq_len}"
            )
        stamps = counts = None
        step = int(series.step_numbers[-1]) + 1
        if series.clock and series.timestamps is not None:
            stamps = series.clock.stamps(series.timestamps[-1], self.pred_len + 1)[1:]
            step = series.clock.step_number(stamps[0]) if series.clock.open else step
        else:
            last = rows - 1 if series.counts is None else series.counts[-1]
            counts = last + series.stride * np.arange(1, self.pred_len + 1)
        device = next(self.model.parameters()).device
        x = self.scaler.scale(series.values[-self.seq_len :, positions])[None].to(device)
        y = (self.serve or self.model)(x, torch.tensor([step], device=device))
        columns = self.target or self.columns
        chosen = [self.columns.index(name) for name in columns]
        values = self.scaler.unscale(y[0], series.values[-1, positions])[:, chosen]
        if not np.isfinite(values).all():
            raise DataError(f"the forecast is not finite: {series.name} is far out of range")
        if series.observed is not None:
            stale = ~np.any(series.observed[-self.seq_len :, np.take(positions, chosen)], 0)
            values[:, stale] = np.nan
            if names := listed(columns[i] for i in np.flatnonzero(stale)):
                notes.append(f"{names}: no value in the last {self.seq_len} rows, so no forecast")
        if unused := [name for i, name in enumerate(series.columns) if i not in positions]:
            notes.append(f"the model does not use the columns {listed(unused, len(unused))}")
        return Series(values, columns, stamps, series.clock, notes=notes, counts=counts)

    def _as_in_training(self, series: Series, notes: list[str]) -> Series:
        """The series on the training file's calendar, and with matching step numbers."""
        ours, own = self.clock, series.clock
        if (ours and ours.with_every_step()) != (own and own.with_every_step()):
            have, want = (f"a step of {c.describe()}" if c else "no dates" for c in (own, ours))
            raise DataError(f"{series.name} has {have}, but the training file had {want}")
        if not (ours and own and series.timestamps is not None):
            if not self.counts_rows and series.counts is None:
                notes.append("it has no integer time, as the training file had: rows count from 0")
            return with_every_step(series) if self.counts_rows else series
        if ours.zoned is not None and own.zoned is not None and ours.zoned != own.zoned:
            has, had = ("a" if clock.zoned else "no" for clock in (own, ours))
            notes.append(
                f"its times have {has} zone, and the training file's had {had} zone: those without "
                "one are taken as UTC"
            )
        return on_clock(series, ours)

    def _positions(self, series: Series) -> list[int]:
        """Where the model's columns are: by name, ignoring letter case if need be.

        A file without names must have just those columns, in order.
        """
        unnamed = series.columns == [str(i) for i in range(len(self.columns))]
        if unnamed and set(series.columns) != set(self.columns):
            return list(range(len(self.columns)))
        folded = [name.casefold() for name in series.columns]
        places = {name: i for i, name in enumerate(folded) if folded.count(name) == 1}
        places |= {name: i for i, name in enumerate(series.columns)}
        found = {name: places.get(name, places.get(name.casefold(), -1)) for name in self.columns}
        if missing := listed(name for name in found if found[name] < 0):
            counts = f"has {len(folded)} channels and the model expects {len(found)}"
            raise DataError(f"{series.name} {counts}; it lacks the columns {missing}")
        return list(found.values())
