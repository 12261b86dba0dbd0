"""A regularly sampled table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tsfast.data.clock import Clock


@dataclass(frozen=True)
class Series:
    """Attributes:
    values: float64 `[T, C]`, all finite.
    timestamps: one per row, or None, and `clock` the time between them.
    observed: bool `[T, C]`, False where a value was filled in; None if none was.
    notes: what the reader changed or suspects, one line each.
    counts: without dates, the integer time of each row, if the file has one.
    reading: the options that it was read with, and under "found" what was inferred.
    """

    values: np.ndarray
    columns: list[str]
    timestamps: pd.DatetimeIndex | None = None
    clock: Clock | None = None
    observed: np.ndarray | None = None
    name: str = "series"
    notes: list[str] = field(default_factory=list)
    counts: np.ndarray | None = None
    reading: dict[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> pd.Index:
        """Each row's date, or else its integer time or its number. Named "date" or "step"."""
        if self.timestamps is not None:
            return self.timestamps.rename("date")
        counts = np.arange(len(self.values)) if self.counts is None else self.counts
        return pd.Index(counts, name="step")

    @property
    def stride(self) -> int:
        """The usual distance between two integer times."""
        steps = np.diff([0, 1] if self.counts is None or len(self.counts) < 2 else self.counts)
        return int(np.median(steps) if (steps % np.median(steps) == 0).all() else steps.min())

    @property
    def step_numbers(self) -> np.ndarray:
        """int64 `[T]`. Without a time, rows count from zero."""
        rows = np.arange(len(self.values))
        if self.clock is None or self.timestamps is None:
            return rows if self.counts is None else self.counts // self.stride
        if self.clock.open or self.reading.get("keep_rows"):
            return self.clock.step_numbers(self.timestamps)
        return self.clock.step_number(self.timestamps[0]) + rows

    @property
    def first_step(self) -> int:
        """The step number of row 0."""
        return int(self.step_numbers[0])
