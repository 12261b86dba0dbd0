"""A regularly sampled table, and the clock that numbers its rows."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

MONDAY = pd.Timestamp("1970-01-05")  # step 0 of every clock


class DataError(ValueError):
    """A file cannot be used. The message is one line that names the cause."""


@dataclass(frozen=True)
class Clock:
    """The time between rows: a fixed number of seconds, or of calendar months."""

    seconds: float = 0
    months: int = 0

    def step_number(self, stamp: pd.Timestamp) -> int:
        if self.months:
            return ((stamp.year - MONDAY.year) * 12 + stamp.month - 1) // self.months
        return (stamp.tz_localize(None) - MONDAY) // pd.Timedelta(seconds=self.seconds)

    def stamps(self, start: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        if not self.months:
            return pd.date_range(start, periods=count, freq=pd.Timedelta(seconds=self.seconds))
        if start.is_month_end:
            return pd.date_range(start, periods=count, freq=pd.offsets.MonthEnd(self.months))
        return pd.DatetimeIndex(
            [start + pd.DateOffset(months=i * self.months) for i in range(count)]
        )

    def describe(self, steps: float = 1) -> str:
        """That many steps in the largest unit that one step fills, such as "24.0 h"."""
        if self.months:
            return f"{steps * self.months:.1f} months"
        seconds = steps * self.seconds
        for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
            if self.seconds >= size or (unit != "d" and seconds >= 2 * size):
                return f"{seconds / size:.1f} {unit}"
        return f"{seconds:.3g} s"


@dataclass(frozen=True)
class Series:
    """Attributes:
    values: float64 `[T, C]`, all finite.
    timestamps: one per row, or None, and `clock` the time between them.
    observed: bool `[T, C]`, False where a value was filled in; None if none was.
    notes: what the reader changed or suspects, one line each.
    """

    values: np.ndarray
    columns: list[str]
    timestamps: pd.DatetimeIndex | None = None
    clock: Clock | None = None
    observed: np.ndarray | None = None
    name: str = "series"
    notes: list[str] = field(default_factory=list)

    @property
    def first_step(self) -> int:
        """The step number of row 0. Without dates, rows count from zero."""
        if self.clock is None or self.timestamps is None:
            return 0
        return self.clock.step_number(self.timestamps[0])
