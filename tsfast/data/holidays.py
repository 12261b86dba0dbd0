"""Finds the yearly rules behind the working days that a file lacks, so that forecasts skip them.

A rule is "12-25", with "nearest", "sunday", "monday" or "second" for how it moves off a weekend;
"easter -2"; or "11 3 4", for the fourth (-1: last) weekday 3 of month 11.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from pandas.tseries import holiday

_MOVES = {
    "": None,
    "sunday": holiday.sunday_to_monday,
    "nearest": holiday.nearest_workday,
    "monday": holiday.next_monday,
    "second": holiday.next_monday_or_tuesday,
}
# These need to be seen only once: the usual ones of the exchanges.
_COMMON = (
    *("01-01 sunday", "12-25 nearest", "12-26", "05-01", "06-19 nearest", "07-04 nearest"),
    *("easter -2", "easter 1", "1 0 3", "2 0 3", "5 0 -1", "9 0 1", "11 3 4"),
)


@functools.lru_cache(maxsize=1 << 16)
def _date(rule: str, year: int) -> pd.Timestamp:
    first, *rest = rule.split()
    if first == "easter":
        return pd.Timestamp(year, 1, 1) + pd.offsets.Easter() + pd.Timedelta(days=int(rest[0]))
    if "-" in first:
        day, move = pd.Timestamp(f"{year}-{first}"), _MOVES["".join(rest)]
        return pd.Timestamp(move(day)) if move else day
    weekday, week = cast(Any, map(int, rest))
    last = pd.offsets.LastWeekOfMonth(weekday=weekday)
    offset = last if week < 0 else pd.offsets.WeekOfMonth(week=week - 1, weekday=weekday)
    return offset.rollforward(pd.Timestamp(year, int(first), 1))


def holiday_dates(rules: Sequence[str], first_year: int, last_year: int) -> np.ndarray:
    years = range(first_year, last_year + 2)  # New Year may move back into December
    return np.array([_date(rule, year) for rule in rules for year in years], "datetime64[D]")


def _candidates(day: pd.Timestamp) -> Iterator[str]:
    if (day.month, day.day) != (2, 29):
        yield from (f"{day:%m-%d} {move}".strip() for move in _MOVES)
    if abs(apart := (day - _date("easter 0", day.year)).days) <= 60:
        yield f"easter {apart}"
    if day.day <= 28:
        yield f"{day.month} {day.weekday()} {(day.day + 6) // 7}"
    if day.day + 7 > day.days_in_month:
        yield f"{day.month} {day.weekday()} -1"


def holiday_rules(absent: np.ndarray, present: np.ndarray) -> tuple[str, ...]:
    """The rules that explain absent working days, and that no present day has broken since."""
    years = pd.DatetimeIndex(present[[0, -1]]).year
    recent = pd.DatetimeIndex(absent[absent > present[-1] - np.timedelta64(8 * 366, "D")])
    explained = {}
    for rule in dict.fromkeys([*_COMMON, *(rule for day in recent for rule in _candidates(day))]):
        dates = holiday_dates([rule], max(years[0], years[1] - 12), years[1])
        broken = dates[np.isin(dates, present)]
        since = dates[np.isin(dates, absent) & (dates > broken.max() if len(broken) else True)]
        if len(since) >= (1 if rule in _COMMON else 2) + 2 * bool(len(broken)):
            explained[rule] = set(since.tolist())
    chosen, covered = [], set[object]()
    for rule in sorted(explained, key=lambda rule: -len(explained[rule])):
        if 2 * len(explained[rule] - covered) > len(explained[rule]):
            chosen.append(rule)
            covered |= explained[rule]
    return tuple(sorted(chosen))
