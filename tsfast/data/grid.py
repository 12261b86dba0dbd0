"""The policy for gaps, repeated timestamps and missing cells. docs/data.md states it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsfast.data import calendar
from tsfast.data.clock import MONDAY, Clock
from tsfast.data.options import RARE, DataError, Reading, check_size, counted, flag, listed
from tsfast.data.parts import as_stamps
from tsfast.data.series import Series

_SECOND, _DAY, _MONDAY = 10**6, 86400 * 10**6, as_stamps(MONDAY.to_datetime64())
_USUAL_STEPS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86400]) * _SECOND
_FREQS = "s", "min", "15min", "h", "D", "W", "MS", "QS", "YS"
_JITTER = 0.1  # of a step: how late a reading may be and still count as on time
_MOST_GROWTH = 10


class Grid(NamedTuple):
    """`steps` has each file row's position in the series, and `times` each position's time."""

    steps: np.ndarray
    clock: Clock | None = None
    times: Any = None  # a DatetimeIndex if there is a clock


def _most_common(values: np.ndarray) -> tuple[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def _freq_advice(stamps: np.ndarray) -> str:
    """Suggests a --freq: half months if the dates fit, or else the shortest with few gaps."""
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
    """Raises if many dates are off the step. Weekly ones get more slack, for holidays."""
    most = 0.2 if clock.seconds * _SECOND == 7 * _DAY else RARE
    if is_off.mean() > most and not reading.found.get("moves_dates"):
        dates = f"{counted(is_off.sum(), 'date')}, such as {pd.Timestamp(stamps[is_off][0])},"
        raise DataError(f"{dates} lie off steps of {clock.describe()}: {_freq_advice(stamps)}")
    reading.found["moves_dates"] = True


def _check_years(wall: np.ndarray) -> None:
    """Raises at a mistyped year: a date that would fit between its neighbours in another one."""
    days = wall.astype("datetime64[D]").astype(np.int64)
    days = days[keep := np.flatnonzero(np.diff(days, prepend=days[0] - 1))]
    usual = np.median(np.abs(steps := np.diff(days))) if len(days) > 8 else np.inf
    if usual > 100 or abs(np.sign(steps).mean()) < 0.6:
        return
    # The first and last dates of each series in a long table are far from one neighbour only.
    before, after = np.r_[days[1], days[:-1]], np.r_[days[1:], days[-2]]
    alone = (np.abs(days - before) > 250) & (np.abs(before - after) <= 4 * usual + 4)
    for at in keep[alone & (np.abs((days - before + 182.6) % 365.25 - 182.6) <= 2 * usual + 4)]:
        slip = f"{pd.Timestamp(wall[at])}, in row {at + 1} of the values,"
        raise DataError(f"it would have gaps, as {slip} is years from its neighbours: correct it")


def _monthly(wall: np.ndarray, given: Clock | None, reading: Reading) -> Grid:
    ticks, distinct = wall.astype("datetime64[M]").astype(np.int64), np.unique(wall)
    clock = given or Clock(months=_most_common(np.diff(np.unique(ticks)))[0])
    if clock.months < 1:
        ticks = clock.step_numbers(pd.DatetimeIndex(wall))
    else:
        clock = Clock(months=clock.months, anchor=calendar.month_anchor(pd.DatetimeIndex(distinct)))
    places = (ticks - ticks.min()) / max(1, clock.months)
    steps, own = np.ceil(places).astype(np.int64), places % 1 == 0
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
    if not (intervals % _DAY).any() and intervals.min() < 7 * _DAY:
        # Such as Monday, Wednesday and Friday: days, of which the calendar then keeps some.
        skips_some = 1 < len(np.unique(ticks // _DAY % 7)) < 7 and step < 7 * _DAY
        return _DAY if skips_some or (intervals.min() == _DAY and share < 0.9) else step
    if share < 0.5 and (intervals % step).any():  # a logger's clock jitters
        step = int(np.median(intervals))
        usual = int(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / step)).argmin()])
        step = usual if abs(usual / step - 1) < _JITTER else step
    return step


def _fixed(stamps: np.ndarray, clock: Clock | None, reading: Reading) -> Grid:
    ticks = (stamps - _MONDAY).astype(np.int64)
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
    times = _MONDAY + (every * step + phase).astype("timedelta64[us]")
    return Grid(np.searchsorted(every, steps), clock, pd.DatetimeIndex(times))


def _keeps_local_hours(wall: np.ndarray, offset: np.ndarray, reading: Reading) -> bool:
    """Whether the rows follow the wall clock across summer time, as opening hours do."""
    offsets = (pd.unique(offset) / np.timedelta64(1, "h")).tolist()
    local, utc = (pd.DatetimeIndex(x).hour.nunique() for x in (wall, wall - offset))
    known = reading.found.setdefault("local_offsets", offsets * (len(offsets) > 1 and local < utc))
    if known and not set(offsets) <= set(known):
        zones = " or ".join(f"UTC{hours:+g}" for hours in known)
        raise DataError(f"the training file had local hours, at {zones}: give the times so too")
    return bool(known)


def _place_in_time(wall: np.ndarray, offset: Any, clock: Clock | None, reading: Reading) -> Grid:
    """Places dated rows on the given clock, or else on one inferred from the dates."""
    if len(distinct := np.unique(wall)) < 2:
        raise DataError(f"it is too short: it has {counted(len(distinct), 'distinct date')}")
    _check_years(wall)
    intervals = np.diff(distinct).astype(np.int64)
    step, share = _most_common(intervals)
    if clock and reading.repeats and clock.months != 0.5:  # a day's receipts belong to that day
        unit, origin = ("M", np.datetime64(0, "M")) if clock.months else ("us", _MONDAY)
        ticks, length = wall.astype(f"M8[{unit}]"), round(clock.months or clock.seconds * _SECOND)
        starts = as_stamps(ticks - (ticks - origin).astype(np.int64) % length)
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


def _place_by_count(order: np.ndarray, reading: Reading) -> Grid:
    """Whole numbers get a row for each multiple of their step. Any others only order the rows."""
    times, steps = np.unique(order, return_inverse=True)
    if (times % 1).any() or len(times) < 2:
        return Grid(steps)
    counts = times.astype(np.int64)
    places, rest = np.divmod(counts - counts[0], stride := np.diff(counts).min())
    if rest.any() or reading.is_earlier or "no_gap_rows" in reading.found:
        return Grid(steps, times=counts)
    _check_growth(places[-1] + 1, counts, reading)
    check_size(int(places[-1]), 1)
    return Grid(places[steps], times=counts[0] + stride * np.arange(places[-1] + 1))


def placed(when: Any, offset: Any, owners: np.ndarray, reading: Reading) -> Grid:
    """Places the rows by their dates or numbers, or else in their order within each series."""
    if reading.keep_rows:  # a forecast sorts and merges its rows, and must accept a file like this
        reading.found.update(repeats="mean", moves_dates=True, no_gap_rows=True)
    clock = calendar.clock_of(reading.freq) if reading.freq else None
    if when is not None and when.dtype.kind == "M":
        grid = _place_in_time(when, offset, clock, reading)
    elif clock:
        raise DataError("--freq needs dates, and none were found")
    elif when is not None:
        grid = _place_by_count(when, reading)
    else:
        grid = Grid(pd.Series(owners).groupby(owners).cumcount().to_numpy())
    if not reading.keep_rows:
        return grid
    reading.note("kept the rows as they stand")
    times = None if grid.times is None else grid.times[grid.steps]
    return Grid(np.arange(len(owners)), grid.clock, times)


def _merged(values: np.ndarray, cells: np.ndarray, size: int, is_sum: bool) -> np.ndarray:
    known = ~np.isnan(values)
    counts = np.bincount(cells[known], minlength=size)
    divisors = np.where(counts, 1 if is_sum else counts, np.nan)
    return np.bincount(cells[known], values[known], size) / divisors


def on_grid(steps: np.ndarray, owners: Any, columns: dict[Any, Any], reading: Reading) -> Any:
    """`[steps, series · columns]`, given each row's step and its series. It empties `columns`."""
    size, count = int(steps.max()) + 1, int(np.max(owners)) + 1
    cells, is_sum = steps * count + owners, reading.repeats == "sum"
    if count == 1 and (np.diff(steps) < 0).any():
        reading.note("sorted the rows by time")
    if (jumps := np.diff(np.unique(steps)) - 1).any():
        added, gaps = counted(jumps.sum(), "row"), counted(np.count_nonzero(jumps), "gap")
        reading.note(f"added {added} in {gaps}; the longest has {jumps.max()}")
    if repeats := len(cells) - len(np.unique(cells)):
        done = "added" if is_sum else "averaged"
        reading.note(f"{done} {counted(repeats, 'row')} with a repeated timestamp into the first")
        columns.update({n: _merged(x, cells, size * count, is_sum) for n, x in columns.items()})
    rows = np.stack([columns.pop(name) for name in list(columns)]).T
    table = pd.DataFrame(rows, None if repeats else cells, copy=False)
    return table.reindex(range(size * count)).to_numpy().reshape(size, -1)


def _kept(starts: np.ndarray, rows: int, names: Any, own: list[str], reading: Reading) -> Any:
    """Which channels start early enough to keep. `starts` has the row of each one's first value."""
    needed = np.isin([n.casefold() for n in names], [n.casefold() for n in reading.needed])
    kept, has_values = 2 * starts < rows, starts < rows
    if needed.any():
        return starts <= starts[needed & has_values].max(initial=0)
    if reading.columns and own:
        return has_values
    if 2 * kept.sum() < has_values.sum() and not reading.is_checked:
        chosen = own and flag("columns", *np.array(own, object)[has_values])
        raise DataError(
            f"most channels, such as {names[has_values & ~kept][0]!r}, have no value in its first "
            f"half: pass --fill zero if they were zero, or {chosen or 'cut it'} to start later"
        )
    return kept


def filled(values: np.ndarray, names: Any, grid: Grid, reading: Reading, own: list[str]) -> Series:
    """Each missing value takes the last one before it, so the series starts once all have one.

    `own` has the file's own names for the channels, if it is a wide table.
    """
    observed, names = ~np.isnan(values), np.array(names, object)
    if reading.fill == "zero" and not observed.all():
        reading.note(f"read {counted(np.count_nonzero(~observed), 'absent value')} as 0")
        values, observed = np.nan_to_num(values), np.ones_like(observed)
    if (end := len(values) - int(observed.any(1)[::-1].argmax())) < len(values):
        reading.note(f"dropped {counted(len(values) - end, 'row')} without values at its end")
    starts = np.where(observed.any(0), observed.argmax(0), end)
    if not (kept := _kept(starts, end, names, own, reading)).any():
        raise DataError("every value in its first half is missing or NaN")
    if not kept.all():
        reading.note(f"dropped {listed(names[~kept])}: all NaN or missing, or starting too late")
        values, observed = values[:, kept], observed[:, kept]
    if first := int(starts[kept].max()):
        slowest = names[starts == first][0]
        reading.note(f"dropped {counted(first, 'row')} before the first value of {slowest!r}")
    observed, names = np.ascontiguousarray(observed[first:end]), names[kept]
    if holes := np.count_nonzero(~observed):
        values = pd.DataFrame(values, copy=False).ffill().to_numpy()
        reading.note(
            f"filled {counted(holes, 'missing or NaN value')} in {listed(names[~observed.all(0)])} "
            "with the last one before; they are not scored; --fill zero reads them as 0"
        )
    times = None if grid.times is None else grid.times[first:end]
    options = reading.given() | {"found": reading.found}
    stamps, counts = (times, None) if grid.clock else (None, times)
    return Series(
        np.require(values[first:end], None, ["C", "W"]), list(names), stamps, grid.clock,
        observed if holes else None, notes=reading.notes, counts=counts, reading=options,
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
    steps, found, times = _place_in_time(wall, None, clock, reading)
    found = dataclasses.replace(found or clock, zoned=own.zoned, shift=clock.shift)
    table = on_grid(steps, 0, dict(enumerate(values[rows].T)), reading)
    grid = Grid(steps, found, times.tz_localize(series.timestamps.tz))
    moved = filled(table, series.columns, grid, reading, [])
    return dataclasses.replace(moved, name=series.name, notes=series.notes, reading=series.reading)


def with_every_step(series: Series) -> Series:
    """The series with rows for closed time too; without dates, its rows count from zero."""
    if series.clock and series.timestamps is not None:
        return on_clock(series, series.clock.with_every_step())
    return dataclasses.replace(series, counts=None)
