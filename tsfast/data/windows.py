"""Chronological splits, scaling, and windows gathered from one tensor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tsfast.data.options import DataError, listed
from tsfast.data.series import Series


@dataclass(frozen=True)
class Scaler:
    """Standardises in float64, so that a large level keeps its small variations.

    A channel that was flat has a `std` of 0. A model sees zeros for it, whatever its unit.
    """

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def fit(cls, series: Series, rows: int) -> "Scaler":
        values = series.values[:rows]
        observed = True if series.observed is None else series.observed[:rows]
        mean, std = values.mean(0, where=observed), values.std(0, where=observed)
        return cls(mean, np.where(std > 1e-12 * np.abs(mean), std, 0.0))

    def scale(self, values: np.ndarray) -> Tensor:
        scaled = (values - self.mean) / np.where(self.std, self.std, np.inf)
        return torch.from_numpy(scaled.astype(np.float32, order="C"))

    def unscale(self, values: Tensor, last: np.ndarray | None = None) -> np.ndarray:
        """The forecast of a flat channel is its `last` value."""
        level = self.mean if last is None else np.where(self.std, self.mean, last)
        return values.detach().cpu().double().numpy() * self.std + level


class Batch(NamedTuple):
    x: Tensor
    time: Tensor
    target: Tensor
    observed: Tensor | None
    columns: Tensor | None = None  # the channels that count, where not all do

    def scored(self, pred: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """A forecast, the target and what of it was observed, in those channels."""
        if (at := self.columns) is None:
            return pred, self.target, self.observed
        observed = None if self.observed is None else self.observed[..., at]
        return pred[..., at], self.target[..., at], observed


class Windows:
    """Every window of a series, named by the row of its first forecast step.

    Attributes:
        train, validation, test: those rows. The later two look back into the split before.
        columns: the channels that count in the loss and the scores: those of the given ones that
            vary in the training rows. `notes` names the others.
    """

    def __init__(
        self,
        series: Series,
        seq_len: int,
        pred_len: int,
        split: tuple[int, ...] | None = None,
        device: torch.device | str = "cpu",
        columns: list[int] | None = None,
        scaler: Scaler | None = None,
    ) -> None:
        rows = len(series.values)
        train, test = rows * 7 // 10, rows * 2 // 10
        train, validation, test = split or (train, rows - train - test, test)
        if train < seq_len + pred_len or min(validation, test) < pred_len:
            raise DataError(
                f"{series.name} is too short: its {rows} rows split into {train} for training, "
                f"{validation} for validation and {test} for testing, but seq_len {seq_len} and "
                f"pred_len {pred_len} need {seq_len + pred_len}, {pred_len} and {pred_len}"
            )
        self.series, self.seq_len, self.pred_len = series, seq_len, pred_len
        self.training_rows = train
        self.step_numbers = torch.from_numpy(series.step_numbers).to(device)
        self.scaler = scaler = scaler or Scaler.fit(series, train)
        wanted = columns or list(range(len(series.columns)))
        varying = [i for i in wanted if scaler.std[i]]
        self.columns, outcome = varying, "not scored, and forecast as the last value"
        if not varying:  # nothing else is left to score
            self.columns, outcome = wanted, "scaled by all rows"
            whole = Scaler.fit(series, rows).std
            self.scaler = Scaler(scaler.mean, np.where(scaler.std, scaler.std, whole))
        flat = listed(series.columns[i] for i in wanted if not scaler.std[i])
        self.notes = [f"{flat}: flat in the training rows, so {outcome}"] if flat else []
        # On the device, since a CUDA graph cannot hold the copy that a list would need.
        is_subset = columns or self.columns != wanted
        self._index = torch.tensor(self.columns, device=device) if is_subset else None
        self.values = self.scaler.scale(series.values).to(device)
        self.observed = None
        if series.observed is not None:
            self.observed = torch.from_numpy(series.observed).to(device).contiguous()
        self.train = torch.arange(seq_len, train - pred_len + 1, device=device)
        self.validation = train + torch.arange(validation - pred_len + 1, device=device)
        self.test = train + validation + torch.arange(test - pred_len + 1, device=device)

    def batch(self, rows: Tensor) -> Batch:
        observed = None if self.observed is None else _gather(self.observed, rows, self.pred_len)
        x = _gather(self.values, rows - self.seq_len, self.seq_len)
        target = _gather(self.values, rows, self.pred_len)
        return Batch(x, self.step_numbers[rows], target, observed, self._index)


def _gather(table: Tensor, starts: Tensor, length: int) -> Tensor:
    channels = table.shape[1]
    overlapping = table.view(-1).unfold(0, length * channels, channels)
    return overlapping.index_select(0, starts).view(-1, length, channels)
