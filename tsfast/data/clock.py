"""The calendar of a series: which steps exist, their numbers, and the dates that follow."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import holiday
from pandas.tseries.frequencies import to_offset

MONDAY = pd.Timestamp("1970-01-05")  # step 0 of every clock
DAY, WEEK, MONTH = 86400, 7 * 86400, 2_629_746  # seconds
MOVES = {
    "": None,
    "sunday": holiday.sunday_to_monday,
    "nearest": holiday.nearest_workday,
    "monday": holiday.next_monday,
    "second": holiday.next_monday_or_tuesday,
}


@functools.lru_cache(maxsize=1 << 16)
def holiday_in(rule: str, year: int) -> pd.Timestamp:
    """A rule is "12-25", perhaps with one of `MOVES` for how it moves off a weekend; "easter -2";
    or "11 3 4", for the fourth (-1: last) weekday 3 of month 11."""
    first, *rest = rule.split()
    if first == "easter":
        return pd.Timestamp(year, 1, 1) + pd.offsets.Easter() + pd.Timedelta(days=int(rest[0]))
    if "-" in first:
        day, move = pd.Timestamp(f"{year}-{first}"), MOVES["".join(rest)]
        return pd.Timestamp(move(day)) if move else day
    weekday, week = map(int, rest)
    day = pd.Timestamp(year, int(first), 1)
    day = day.replace(day=7 * week - 6 if week > 0 else day.days_in_month - 6)
    return day + pd.Timedelta(days=(weekday - day.weekday()) % 7)


def holiday_dates(rules: Sequence[str], first_year: int, last_year: int) -> np.ndarray:
    years = range(first_year, last_year + 2)  # New Year may move back into December
    return np.array([holiday_in(rule, year) for rule in rules for year in years], "datetime64[D]")


def anchor_offset(alias: str) -> pd.offsets.BaseOffset:
    if alias.startswith("LWOM-"):  # an alias that pandas 2.2 does not read
        weekday: Any = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"].index(alias[5:])
        return pd.offsets.LastWeekOfMonth(weekday=weekday)
    return to_offset(alias)


@dataclass(frozen=True)
class Clock:
    """The time between rows: a fixed number of seconds, or of calendar months, or half a month.

    Attributes:
        open: the runs `(first, end)` of a week's steps that exist, counted from Monday 00:00; or
            nothing if all do. Only those steps have numbers. A holiday keeps its numbers, so that
            a step's number tells its place in the week.
        holidays: the rules for the days that a forecast skips, as `holiday_in` reads them.
        anchor: for months, the pandas alias of the day within each, such as "BME".
        zoned: whether the file's times had a zone; None where that is not known.
        shift: for steps of a day or more with a zone, the seconds from an instant to its date.
    """

    seconds: float = 0
    months: float = 0
    open: tuple[tuple[int, int], ...] = ()
    holidays: tuple[str, ...] = field(default=(), compare=False)
    anchor: str = field(default="", compare=False)
    zoned: bool | None = field(default=None, compare=False)
    shift: float = field(default=0, compare=False)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Clock":
        runs, rules = tuple(map(tuple, stored.get("open", ()))), tuple(stored.get("holidays", ()))
        return dataclasses.replace(cls(**stored), open=runs, holidays=rules)

    def with_every_step(self) -> "Clock":
        return dataclasses.replace(self, open=(), holidays=())

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=self.seconds)

    def week(self) -> np.ndarray:
        """bool `[7, steps in a day]`: which exist. Only for a clock with `open`."""
        exists = np.zeros(round(WEEK / self.seconds), bool)
        for first, end in self.open:
            exists[first:end] = True
        return exists.reshape(7, -1)

    @property
    def mean_seconds(self) -> float:
        """The time for each step number, closed time included."""
        return WEEK / int(self.week().sum()) if self.open else self.seconds or self.months * MONTH

    def step_numbers(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        if self.months:
            months = np.array((stamps.year - MONDAY.year) * 12 + stamps.month - 1, float)
            if self.months < 1:  # the second half starts on "SMS-15", or after "SME-15"
                first = int(self.anchor[4:]) + ("SME" in self.anchor)
                months += (np.asarray(stamps.day) >= first) / 2
            return np.asarray(months // self.months, np.int64)
        elapsed = stamps.tz_localize(None) - MONDAY.as_unit("us")
        steps = np.asarray(elapsed // self.step.as_unit("us"), np.int64)
        if not self.open:
            return steps
        exists = self.week().ravel()
        weeks, within = np.divmod(steps, len(exists))
        return weeks * exists.sum() + (exists.cumsum() - exists)[within]

    def step_number(self, stamp: pd.Timestamp) -> int:
        return int(self.step_numbers(pd.DatetimeIndex([stamp]))[0])

    def stamps(self, start: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """`start`, and the steps that follow it."""
        if self.open:
            return self._open_stamps(start, count)
        if not self.months:
            return pd.date_range(start, periods=count, freq=self.step)
        if self.months < 1:
            later = [start + i * to_offset(self.anchor) for i in range(1, count)]
            return pd.DatetimeIndex([start, *later])
        anchor = self.anchor or ("ME" if start.is_month_end else str(start.day))
        months = pd.date_range(start.replace(day=1), periods=count, freq=f"{self.months}MS")
        if anchor.isdecimal():  # that day, or the last of a shorter month
            days = [month + pd.DateOffset(day=int(anchor)) for month in months[1:]]
        else:
            days = [*map(anchor_offset(anchor).rollforward, months[1:])]
        return pd.DatetimeIndex([start, *days][:count])

    def _open_stamps(self, start: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        week, midnight = self.week(), start.normalize()
        weeks = 2 * count // int(week.sum()) + 4
        closed = holiday_dates(self.holidays, start.year, start.year + weeks // 52 + 1)
        days = pd.date_range(midnight, midnight + pd.Timedelta(weeks=weeks))
        days = days[~np.isin(days.tz_localize(None).to_numpy("datetime64[D]"), closed)]
        day, step = np.nonzero(week[days.day_of_week])
        phase = (start - midnight) % self.step
        later = days[day] + pd.TimedeltaIndex(step * self.step.to_timedelta64()) + phase
        return later[later > start].insert(0, start)[:count].as_unit(start.unit)

    def describe(self, steps: float = 1) -> str:
        """That many steps in the largest unit that one step fills, such as "24.0 h"."""
        if self.months:
            return f"{steps * self.months:.1f} months"
        seconds = steps * self.seconds
        for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
            if self.seconds >= size or (unit != "d" and seconds >= 2 * size):
                return f"{seconds / size:.1f} {unit}"
        return f"{seconds:.3g} s"
