"""Infers a file's calendar from its dates, or reads it from a pandas frequency."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tsfast.data.clock import DAY, MONDAY, MOVES, Clock, anchor_offset, holiday_dates, holiday_in
from tsfast.data.options import DataError

_LONGEST_HOLIDAY = 7  # open days in a row; a longer absence is a gap
_RARE = 0.05  # of the weeks: a step seen in fewer, such as a special session, is closed
_ANCHORS = "MS", "ME", "BMS", "BME"
# These holidays need to be seen only once: the usual ones of the exchanges.
_COMMON = (
    *("01-01 sunday", "12-25 nearest", "12-26", "05-01", "06-19 nearest", "07-04 nearest"),
    *("easter -2", "easter 1", "1 0 3", "2 0 3", "5 0 -1", "9 0 1", "11 3 4"),
)


def _runs(flags: np.ndarray) -> tuple[tuple[int, int], ...]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def _open_places(steps: np.ndarray, period: int, fewest: int) -> np.ndarray | None:
    """Which positions in a period are open; None if the absent ones may be random gaps."""
    places = np.arange(period)
    chances = (steps[-1] - places) // period - (steps[0] - 1 - places) // period
    if chances.min() < fewest:
        return None
    seen = np.bincount(steps % period, minlength=period)
    exists = seen > _RARE * np.quantile(seen, 0.98)
    lacking = 1 - seen[exists].sum() / chances[exists].sum()
    is_no_chance = lacking ** chances.min() * period < 0.05 * (~exists).sum()
    return exists if exists.all() or (is_no_chance and lacking < 0.4) else None


def with_opening_hours(clock: Clock, steps: np.ndarray) -> Clock:
    """The clock, closed at the times of the week at which none of these sorted steps falls."""
    per_day = DAY / clock.seconds
    if per_day != round(per_day) or per_day > DAY:
        return clock
    per_day = round(per_day)
    week = _open_places(steps, 7 * per_day, 3)
    if week is None:  # too few weeks: the working days, times the hours of those days
        days, rank = np.unique(steps // per_day, return_inverse=True)
        hours = _open_places(rank * per_day + steps % per_day, per_day, 3)
        working = _open_places(days, 7, 1 if per_day > 1 else 2)
        is_weekend = working is None or list(np.flatnonzero(~working)) in ([5, 6], [4, 5], [6])
        if working is None or (per_day > 1 and not is_weekend and np.ptp(days) < 14):
            working = np.ones(7, bool)
        week = np.outer(working, np.ones(per_day, bool) if hours is None else hours).ravel()
    return clock if week.all() else dataclasses.replace(clock, open=_runs(week))


def _candidates(day: pd.Timestamp) -> Iterator[str]:
    if (day.month, day.day) != (2, 29):
        yield from (f"{day:%m-%d} {move}".strip() for move in MOVES)
    if abs(apart := (day - holiday_in("easter 0", day.year)).days) <= 60:
        yield f"easter {apart}"
    if day.day <= 28:
        yield f"{day.month} {day.weekday()} {(day.day + 6) // 7}"
    if day.day + 7 > day.days_in_month:
        yield f"{day.month} {day.weekday()} -1"


def _holiday_rules(absent: np.ndarray, present: np.ndarray) -> tuple[str, ...]:
    """The holiday rules that match absent working days, since the last year they did not."""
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


def existing_steps(clock: Clock, steps: np.ndarray) -> tuple[np.ndarray, Clock]:
    """The steps that get a row: those given, and the open ones between them, except holidays.

    Absent whole days are holidays, and so is an absence next to closed time: an early close.
    Also returns the clock, with the rules of those holidays added.
    """
    week = clock.week()
    per_day, weeks = week.shape[1], np.arange(steps[0] // week.size, steps[-1] // week.size + 1)
    every = (weeks[:, None] * week.size + np.flatnonzero(week)).ravel()
    every = np.union1d(every[(every >= steps[0]) & (every <= steps[-1])], steps)
    kept = np.ones(len(every), bool)
    for first, end in _runs(~np.isin(every, steps)):
        days = every[[first - 1, first, end - 1, end]] // per_day
        is_whole_days = days[0] < days[1] and days[2] < days[3]
        at_edge = is_whole_days or every[end] - every[first - 1] > end - first + 1
        kept[first:end] = not at_edge or end - first > _LONGEST_HOLIDAY * week.sum(1).max()
    monday = MONDAY.to_datetime64().astype("datetime64[D]")
    present = monday + np.unique(steps // per_day)
    absent = np.setdiff1d(monday + every[~kept] // per_day, present)
    rules = tuple(sorted({*clock.holidays, *_holiday_rules(absent, present)}))
    return every[kept], dataclasses.replace(clock, holidays=rules)


def month_anchor(stamps: pd.DatetimeIndex) -> str:
    """The alias of the day in the month on which most dates fall, or that day's number."""
    stamps = stamps[-60:]
    weekday, week = f"{stamps[-1]:%a}".upper(), min(4, (stamps[-1].day + 6) // 7)
    aliases = [*_ANCHORS, f"WOM-{week}{weekday}", f"LWOM-{weekday}"]
    shares = {name: np.mean([*map(anchor_offset(name).is_on_offset, stamps)]) for name in aliases}
    day = int(np.bincount(stamps.day).argmax())
    shares[str(day)] = np.mean(stamps.day == np.minimum(day, stamps.days_in_month))
    return max(shares, key=shares.__getitem__)


def clock_of(freq: str) -> Clock:
    """The clock that a pandas frequency such as "15min", "B", "bh", "W-FRI" or "BQE" names."""
    try:
        offset = to_offset({"H": "h", "T": "min", "M": "ME", "Q": "QE", "Y": "YE"}.get(freq, freq))
    except ValueError:
        raise DataError(f"--freq {freq!r} is no pandas frequency, such as h, D, B or ME") from None
    kind, count = type(offset).__name__, offset.n
    if kind == "BusinessDay" and count == 1:
        return Clock(DAY, open=((0, 5),))
    if kind == "BusinessHour" and count == 1:
        return Clock(3600, open=tuple((24 * day + 9, 24 * day + 17) for day in range(5)))
    if count > 0 and (kind in ("Day", "Week") or isinstance(offset, pd.offsets.Tick)):
        return Clock({"Day": DAY * count, "Week": 7 * DAY * count}.get(kind) or offset.nanos / 1e9)
    if kind.startswith("SemiMonth") and count == 1:
        return Clock(months=0.5, anchor=offset.freqstr)
    for unit, months in (("Month", 1), ("Quarter", 3), ("Year", 12)):
        if count > 0 and unit in kind and "Semi" not in kind:
            return Clock(months=count * months)
    raise DataError(f"--freq {freq!r} is not supported; give the step, such as h, D, B, W or ME")
