"""A trained model with all that it needs to forecast a file in the file's own units."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from tsfast.data import Clock, DataError, Series
from tsfast.data.windows import Scaler
from tsfast.models import build_model
from tsfast.training import checkpoint

CHECKPOINT = "model.safetensors"


@dataclass
class Forecaster:
    model: nn.Module
    name: str
    seq_len: int
    pred_len: int
    options: dict[str, Any]
    columns: list[str]
    clock: Clock | None
    scaler: Scaler

    def save(self, folder: Path) -> None:
        tensors = {f"model/{key}": value for key, value in self.model.state_dict().items()}
        tensors["scaler/mean"] = torch.from_numpy(self.scaler.mean)
        tensors["scaler/std"] = torch.from_numpy(self.scaler.std)
        config = {
            key: getattr(self, key) for key in ("name", "seq_len", "pred_len", "options", "columns")
        }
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
            config["clock"] = config["clock"] and Clock(**config["clock"])
            return cls(model.eval(), scaler=scaler, **config)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise checkpoint.CheckpointError(f"{path} is corrupt: {error}") from None

    @torch.no_grad()
    def forecast(self, series: Series) -> Series:
        """The `pred_len` steps that follow the series, with the training file's columns."""
        rows = len(series.values)
        positions = self._positions(series)
        if rows < self.seq_len:
            raise DataError(
                f"{series.name} is too short: it has {rows} rows, and seq_len is {self.seq_len}"
            )
        if series.clock != self.clock:
            have, want = (
                f"a step of {c.describe()}" if c else "no dates" for c in (series.clock, self.clock)
            )
            raise DataError(f"{series.name} has {have}, but the training file had {want}")
        device = next(self.model.parameters()).device
        x = self.scaler.scale(series.values[-self.seq_len :, positions])[None].to(device)
        y = self.model(x, torch.tensor([series.first_step + rows], device=device))[0]
        values = self.scaler.unscale(y)
        if not np.isfinite(values).all():
            raise DataError(f"the forecast is not finite: {series.name} is far out of range")
        stamps = None
        if self.clock and series.timestamps is not None:
            stamps = self.clock.stamps(series.timestamps[-1], self.pred_len + 1)[1:]
        unused = [name for i, name in enumerate(series.columns) if i not in positions]
        notes = (
            [f"the model does not use the columns {', '.join(map(repr, unused))}"] if unused else []
        )
        return Series(values, self.columns, stamps, self.clock, notes=notes)

    def _positions(self, series: Series) -> list[int]:
        """Where the model's columns are: by name, ignoring letter case if need be.

        A file without names must have just those columns, in order.
        """
        unnamed = series.columns == [str(i) for i in range(len(self.columns))]
        if unnamed and set(series.columns) != set(self.columns):
            return list(range(len(self.columns)))
        folded = [name.casefold() for name in series.columns]
        positions, missing = [], []
        for name in self.columns:
            if name in series.columns:
                positions.append(series.columns.index(name))
            elif folded.count(name.casefold()) == 1:
                positions.append(folded.index(name.casefold()))
            else:
                missing.append(name)
        if missing:
            raise DataError(
                f"{series.name} has {len(series.columns)} channels and the model expects "
                f"{len(self.columns)}; it lacks the columns {', '.join(map(repr, missing[:8]))}"
            )
        return positions
