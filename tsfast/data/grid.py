"""The policy for gaps, repeated timestamps and missing cells. docs/data.md states it."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfast.data import calendar
from tsfast.data.clock import MONDAY, Clock
from tsfast.data.dates import Stamps, as_stamps
from tsfast.data.options import RARE, Reading, check_size, counted, flag, listed
from tsfast.data.series import DataError, Series

_SECOND, _DAY = 10**6, 86400 * 10**6
_USUAL_STEPS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86400]) * _SECOND
_FREQS = "s", "min", "15min", "h", "D", "W", "MS", "QS", "YS"
_JITTER = 0.1  # of a step: how late a reading may be and still count as on time
_MOST_GROWTH = 10
_COLUMNS_AT_ONCE = 16


class Grid(NamedTuple):
    """The row of each given row, from zero, and for every row its date or its integer time."""

    steps: np.ndarray
    clock: Clock | None = None
    times: Any = None  # a DatetimeIndex if there is a clock


def _most_common(values: np.ndarray) -> tuple[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def _freq_advice(stamps: np.ndarray) -> str:
    """Names the half months on which the dates fall, or the shortest step that most would fill."""
    days = pd.DatetimeIndex(np.unique(stamps))
    if (days.is_month_end | (days.day == 15)).all() or days.day.nunique() == 2:
        return f"give the step, as in --freq {'SME' if days.is_month_end.any() else 'SMS'}"
    usual = np.ptp(stamps).astype(np.int64) / len(days) / _SECOND
    freq = next((x for x in _FREQS if calendar.clock_of(x).mean_seconds > 0.9 * usual), "YS")
    return f"give the step, as in --freq {freq} --repeats mean, or --freq {freq} --repeats sum"


def _check_growth(rows: int, times: np.ndarray, reading: Reading) -> None:
    if reading.fill != "zero" and rows > _MOST_GROWTH * len(distinct := np.unique(times)):
        at = np.diff(distinct).argmax()
        before, after = pd.Index(distinct[at : at + 2])
        advice = _freq_advice(times) if times.dtype.kind == "M" else "--keep-rows to add no rows"
        raise DataError(
            f"over 90% of its steps would be gaps; the longest is from {before} to {after}. "
            f"Correct the times, pass --fill zero if gaps are zeros, or {advice}"
        )


def _check_moves(is_off: np.ndarray, stamps: np.ndarray, clock: Clock, reading: Reading) -> None:
    """Dates move unasked only if few do. Holidays move more of the weekly ones."""
    most = 0.2 if clock.seconds * _SECOND == 7 * _DAY else RARE
    if is_off.mean() > most and not reading.found.get("moves_dates"):
        raise DataError(
            f"{counted(is_off.sum(), 'date')}, such as {pd.Timestamp(stamps[is_off][0])}, would "
            f"move to fit steps of {clock.describe()}: {_freq_advice(stamps)}"
        )
    reading.found["moves_dates"] = True


def _check_years(wall: np.ndarray) -> None:
    """A date far from its neighbours, which another year would put between them, is a slip."""
    days = wall.astype("datetime64[D]").astype(np.int64)
    keep = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    days = days[keep]
    usual = np.median(np.abs(steps := np.diff(days))) if len(days) > 8 else np.inf
    if usual > 100 or max(np.mean(steps > 0), np.mean(steps < 0)) < 0.8:
        return
    before, after = np.r_[days[1], days[:-1]], np.r_[days[1:], days[-2]]
    alone = (np.abs(days - before) > 250) & (np.abs(before - after) <= 4 * usual + 4)
    apart = np.abs(days - before) % 365.25
    # The first and last dates of each series in a long table are far from one neighbour only.
    for at in np.flatnonzero(alone & (np.minimum(apart, 365.25 - apart) <= 2 * usual + 4)):
        raise DataError(
            f"it would have years of gaps, as {pd.Timestamp(wall[keep[at]])} lies whole years from "
            f"its neighbours, in row {keep[at] + 1} of the values: correct its year"
        )


def _monthly(wall: np.ndarray, given: Clock | None, reading: Reading) -> Grid:
    ticks, distinct = wall.astype("datetime64[M]").astype(np.int64), np.unique(wall)
    clock = given or Clock(months=_most_common(np.diff(np.unique(ticks)))[0])
    if clock.months < 1:
        ticks = clock.step_numbers(pd.DatetimeIndex(wall))
    else:
        clock = Clock(months=clock.months, anchor=calendar.month_anchor(pd.DatetimeIndex(distinct)))
    steps, early = np.divmod(ticks.min() - ticks, max(1, int(clock.months)))
    steps, own = -steps, early == 0
    if not given:
        _check_growth(steps.max() + 1, wall, reading)
        if not own.all():
            _check_moves(~own, wall, clock, reading)
    stamps = as_stamps(clock.stamps(pd.Timestamp(distinct[0]), steps.max() + 1))
    stamps[steps[own]] = wall[own]
    return Grid(steps, clock, pd.DatetimeIndex(stamps))


def _usual_step(ticks: np.ndarray) -> int:
    intervals = np.diff(np.unique(ticks))
    step, share = _most_common(intervals)
    if not (intervals % _DAY).any() and 1 < (least := int(intervals.min()) // _DAY + 1) <= 7:
        # Such as Monday, Wednesday and Friday: days, of which the calendar then keeps some.
        weekdays = len(np.unique(ticks // _DAY % 7))
        is_daily = (least == 2 and share < 0.9) or (1 < weekdays < 7 and step < 7 * _DAY)
        return _DAY if is_daily else step
    if share < 0.5 and (intervals % step).any():  # a logger's clock jitters
        step = int(np.median(intervals))
        usual = int(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / step)).argmin()])
        step = usual if abs(usual / step - 1) < _JITTER else step
    return step


def _fixed(stamps: np.ndarray, clock: Clock | None, reading: Reading) -> Grid:
    monday = as_stamps(MONDAY.to_datetime64())
    ticks = (stamps - monday).astype(np.int64)
    step = round(clock.seconds * _SECOND) if clock else _usual_step(ticks)
    if not clock and reading.fill == "zero" and not (ticks % 60_000_000).any():
        step = int(np.gcd.reduce(np.diff(np.unique(ticks))))
    plain = Clock(step / _SECOND)
    phase, share = _most_common(ticks % step)
    ticks = ticks - (phase := phase if share >= 0.5 else 0)
    if moved := np.count_nonzero(ticks % step):
        late = (ticks - ticks[0] + step // 2) % step
        slack = _JITTER * step if (ticks % _DAY).any() else 0
        if not clock:
            _check_moves(np.abs(late - np.median(late)) > slack, stamps, plain, reading)
        reading.note(f"moved {counted(moved, 'row')} onto steps of {plain.describe()}")
    # A holiday moves a weekly reading by a day or two, either way.
    steps = -((int((0.4 if step >= 7 * _DAY else _JITTER) * step) - ticks) // step)
    taken = np.unique(steps)
    if not clock and reading.fill != "zero":  # with zeros, absent days are open ones
        clock = calendar.with_opening_hours(plain, taken)
        _check_growth(int(np.ptp(taken) * clock.seconds / clock.mean_seconds) + 1, stamps, reading)
    if (clock := clock or plain).open:
        every, clock = calendar.existing_steps(clock, taken)
        week = clock.week()
        reading.note(
            f"its calendar has {week.sum()} of a week's {week.size} steps, on {week.any(1).sum()} "
            "days, and closed time and holidays get no rows; --freq gives another"
        )
    else:
        check_size(int(np.ptp(taken)), 1)
        every = np.arange(taken[0], taken[-1] + 1)
    times = monday + (every * step + phase).astype("timedelta64[us]")
    return Grid(np.searchsorted(every, steps), clock, pd.DatetimeIndex(times))


def _keeps_local_hours(wall: np.ndarray, offset: np.ndarray, reading: Reading) -> bool:
    """Whether the rows follow the wall clock across summer time, as opening hours do."""
    offsets = (pd.unique(offset) / np.timedelta64(1, "h")).tolist()
    local, utc = (pd.DatetimeIndex(x).hour.nunique() for x in (wall, wall - offset))
    known = reading.found.setdefault("local_offsets", offsets * (len(offsets) > 1 and local < utc))
    if known and not set(offsets) <= set(known):
        zones = " or ".join(f"UTC{hours:+g}" for hours in known)
        raise DataError(
            f"the training file had local hours, at {zones}: give its times in that zone"
        )
    return bool(known)


def _period_starts(wall: np.ndarray, clock: Clock) -> np.ndarray:
    if clock.months:
        months = wall.astype("datetime64[M]")
        return as_stamps(months - months.astype(np.int64) % int(clock.months))
    return wall - (wall - MONDAY.to_datetime64()) % clock.step.to_timedelta64()


def place_in_time(stamps: Stamps, reading: Reading, clock: Clock | None = None) -> Grid:
    """On the given clock, or else on the one that the dates show."""
    wall, offset = stamps
    clock = clock or (calendar.clock_of(reading.freq) if reading.freq else None)
    if len(distinct := np.unique(wall)) < 2:
        raise DataError(f"it is too short: it has {counted(len(distinct), 'distinct date')}")
    _check_years(wall)
    intervals = np.diff(distinct).astype(np.int64)
    step, share = _most_common(intervals)
    if clock and reading.repeats and clock.months != 0.5:  # a day's receipts belong to that day
        starts = as_stamps(_period_starts(wall, clock))
        wall = starts if len(np.unique(starts)) < len(distinct) else wall
    elif clock and share > 0.9 and len(distinct) == len(wall):  # even samples of a longer step
        reading.found["repeats"] = "mean"
    usual = clock.seconds * _SECOND if clock and clock.seconds else np.median(intervals)
    # Months are never all multiples of one length, but an exact step of 30 days is.
    is_exact = len(intervals) > 3 and not (intervals % step).any() and "months" not in reading.found
    is_exact = is_exact or (step, share) == (28 * _DAY, 1)
    monthly = clock.months if clock else usual >= 28 * _DAY and not is_exact
    zoned: bool | None = offset is not None
    shift, in_utc = 0.0, False
    if offset is not None and not monthly and usual < 0.9 * _DAY:
        in_utc = not _keeps_local_hours(wall, offset, reading)
        if offset.astype(np.int64).any():
            reading.note("converted the times to UTC" if in_utc else "kept the local hours")
        wall, zoned, offset = wall - offset if in_utc else wall, in_utc or None, None
    grid = (_monthly if monthly else _fixed)(wall, clock, reading)
    assert grid.clock
    if offset is not None:
        shifts = as_stamps(grid.times.normalize())[grid.steps] - (wall - offset)
        shift = float(np.median(shifts.astype(np.int64))) / _SECOND
    clock = dataclasses.replace(grid.clock, zoned=zoned, shift=shift)
    return Grid(grid.steps, clock, grid.times.tz_localize("UTC" if in_utc else None))


def place_by_count(order: np.ndarray, reading: Reading) -> Grid:
    """Whole numbers get a row for each multiple of their step. Any others only order the rows."""
    times, steps = np.unique(order, return_inverse=True)
    if (times % 1).any() or len(times) < 2:
        return Grid(steps)
    counts = times.astype(np.int64)
    places, rest = np.divmod(counts - counts[0], stride := np.diff(counts).min())
    if rest.any() or not reading.found.get("gap_rows", True):
        return Grid(steps, times=counts)
    _check_growth(places[-1] + 1, counts, reading)
    check_size(int(places[-1]), 1)
    return Grid(places[steps], times=counts[0] + stride * np.arange(places[-1] + 1))


def _merged(cells: np.ndarray, values: np.ndarray, size: int, is_sum: bool) -> np.ndarray:
    known = ~np.isnan(values)
    counts = np.bincount(cells[known], minlength=size)
    divisors = np.where(counts, 1 if is_sum else counts, np.nan)
    return np.bincount(cells[known], values[known], size) / divisors


def on_grid(
    grid: Grid, columns: dict[str, np.ndarray], owners: np.ndarray, count: int, reading: Reading
) -> np.ndarray:
    """`[steps, count · columns]`, where each row belongs to one of `count` series.

    It empties `columns`.
    """
    size = int(grid.steps.max()) + 1
    check_size(size, count * len(columns))
    cells = grid.steps * count + owners
    repeats, is_sum = len(cells) - len(np.unique(cells)), reading.repeats == "sum"
    if count == 1 and (np.diff(grid.steps) < 0).any():
        reading.note("sorted the rows by time")
    if repeats:
        done = "added" if is_sum else "averaged"
        reading.note(f"{done} {counted(repeats, 'row')} with a repeated timestamp into the first")
    jumps = np.diff(np.unique(grid.steps)) - 1
    if jumps.any():
        added, gaps = counted(jumps.sum(), "row"), counted(np.count_nonzero(jumps), "gap")
        reading.note(f"added {added} in {gaps}; the longest has {jumps.max()}")
    table = np.full((size * count, len(columns)), np.nan)
    rows = slice(None) if np.array_equal(cells, np.arange(len(table))) else cells
    for first in range(0, table.shape[1], _COLUMNS_AT_ONCE):  # each is let go once it is copied
        block = [columns.pop(name) for name in list(columns)[:_COLUMNS_AT_ONCE]]
        block = [_merged(cells, x, len(table), is_sum) for x in block] if repeats else block
        table[slice(None) if repeats else rows, first : first + len(block)] = np.stack(block).T
    return table.reshape(size, -1)


def filled(
    values: np.ndarray, names: list[str], grid: Grid, name: str, reading: Reading,
    columns: Sequence[str] = (),
) -> Series:  # fmt: skip
    """Each missing value takes the last one before it, so the series starts once all have one.

    `columns` are the file's own for the channels, if it is a wide table.
    """
    observed = ~np.isnan(values)
    if reading.fill == "zero" and not observed.all():
        reading.note(f"read {counted(np.count_nonzero(~observed), 'absent value')} as 0")
        values, observed = np.nan_to_num(values), np.ones_like(observed)
    if observed.any() and (empty := int(observed.any(1)[::-1].argmax())):
        reading.note(f"dropped {counted(empty, 'row')} without values at its end")
        values, observed = values[:-empty], observed[:-empty]
    kept, has_values = observed[: (len(values) + 1) // 2].any(0), observed.any(0)
    needed = np.isin([n.casefold() for n in names], [n.casefold() for n in reading.needed])
    if needed.any():
        kept = observed[: observed[:, needed].argmax(0).max() + 1].any(0)
    elif reading.columns and columns:
        kept = has_values
    elif 2 * kept.sum() < has_values.sum() and not reading.is_checked:
        example = names[np.argmax(has_values & ~kept)]
        chosen = flag("columns", *itertools.compress(columns, has_values))
        advice = f"{chosen} to read only the later rows" if chosen else "remove the earlier rows"
        raise DataError(
            f"most channels, such as {example!r}, have no value in its first half: pass "
            f"--fill zero if they were zero, or {advice}"
        )
    if not kept.any():
        raise DataError("every value in its first half is missing or NaN")
    if not kept.all():
        late = listed(n for n, keep in zip(names, kept, strict=True) if not keep)
        reading.note(f"dropped {late}: all NaN or missing in the first half, or starting too late")
        values, observed = values[:, kept], observed[:, kept]
        names = [n for n, keep in zip(names, kept, strict=True) if keep]
    first = 0 if observed[0].all() else int(observed.argmax(0).max())
    holes = np.flatnonzero(~observed[first:].all(0))
    for column in holes:
        last = np.maximum.accumulate(np.where(observed[:, column], np.arange(len(values)), 0))
        values[:, column] = values[last, column]
    if first:
        slowest = names[observed.argmax(0).argmax()]
        reading.note(f"dropped {counted(first, 'row')} before the first value of {slowest!r}")
    values, observed = np.ascontiguousarray(values[first:]), np.ascontiguousarray(observed[first:])
    if len(holes):
        reading.note(
            f"filled {counted(np.count_nonzero(~observed), 'missing or NaN value')} in "
            f"{listed(names[i] for i in holes)} with the last one before; they are not scored; "
            "--fill zero reads them as 0"
        )
    times = None if grid.times is None else grid.times[first : first + len(values)]
    stamps, counts = (times, None) if grid.clock else (None, times)
    return Series(
        values, names, stamps, grid.clock, observed if len(holes) else None, name, reading.notes,
        counts, reading.given() | {"found": reading.found},
    )  # fmt: skip


def on_clock(series: Series, clock: Clock) -> Series:
    """The series as it would have been read on another calendar of the same step."""
    assert series.clock and series.timestamps is not None
    own, reading = series.clock, Reading()
    days = round((clock.shift - own.shift) / 86400) if clock.zoned and own.zoned else 0
    if own.open == clock.open and not days:
        rules = tuple(sorted({*own.holidays, *clock.holidays}))
        return dataclasses.replace(series, clock=dataclasses.replace(own, holidays=rules))
    values = np.where(True if series.observed is None else series.observed, series.values, np.nan)
    values[0] = series.values[0]
    rows = np.flatnonzero(~np.isnan(values).all(1))
    wall = as_stamps(series.timestamps.tz_localize(None))[rows] + np.timedelta64(days, "D")
    grid = place_in_time(Stamps(wall), reading, clock)
    columns = dict(zip(series.columns, values[rows].T, strict=True))
    table = on_grid(grid, columns, np.zeros(len(rows), np.int64), 1, reading)
    moved = filled(table, series.columns, grid, series.name, reading)
    assert moved.clock and moved.timestamps is not None
    return dataclasses.replace(
        series, values=moved.values, observed=moved.observed,
        timestamps=moved.timestamps.tz_localize(series.timestamps.tz),
        clock=dataclasses.replace(moved.clock, zoned=own.zoned, shift=clock.shift),
    )  # fmt: skip


def with_every_step(series: Series) -> Series:
    """The series with rows for closed time too; without dates, its rows count from zero."""
    if series.clock and series.timestamps is not None:
        return on_clock(series, series.clock.with_every_step())
    return dataclasses.replace(series, counts=None)
