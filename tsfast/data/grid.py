"""The policy for gaps, repeated timestamps and missing cells. docs/data.md states it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfast.data.dates import Stamps, as_stamps
from tsfast.data.options import Reading, check_size, counted, listed
from tsfast.data.series import MONDAY, Clock, DataError, Series

_SECOND, _DAY = 10**6, 86400 * 10**6
_USUAL_STEPS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86400]) * _SECOND
_JITTER = 0.1  # of a step: how late a reading may be and still count as on time
_MOST_GROWTH = 10


class Grid(NamedTuple):
    """The step of each row, from zero. With dates, the clock and the time of step zero."""

    steps: np.ndarray
    clock: Clock | None = None
    start: pd.Timestamp | None = None


def _most_common(values: np.ndarray) -> tuple[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), counts.max() / len(values)


def _monthly(wall: np.ndarray) -> Grid:
    months = wall.astype("datetime64[M]").astype(np.int64)
    step = _most_common(np.diff(np.unique(months)))[0]
    return Grid(-((months.min() - months) // step), Clock(months=step), pd.Timestamp(wall.min()))


def _fixed(stamps: np.ndarray, reading: Reading) -> Grid:
    ticks = (stamps - as_stamps(MONDAY.to_datetime64())).astype(np.int64)
    intervals = np.diff(np.unique(ticks))
    step, share = _most_common(intervals)
    if share < 0.5:  # a logger's clock jitters
        step = int(np.median(intervals))
        usual = int(_USUAL_STEPS[np.abs(np.log(_USUAL_STEPS / step)).argmin()])
        step = usual if abs(usual / step - 1) < _JITTER else step
    phase, share = _most_common(ticks % step)
    ticks = ticks - (phase := phase if share >= 0.5 else 0)
    if moved := np.count_nonzero(ticks % step):
        reading.note(
            f"moved {counted(moved, 'row')} onto steps of {Clock(step / _SECOND).describe()}"
        )
    steps = -((int(_JITTER * step) - ticks) // step)
    start = MONDAY.as_unit("us") + np.timedelta64(int(steps.min()) * step + phase, "us")
    return Grid(steps - steps.min(), Clock(step / _SECOND), start)


def place_in_time(stamps: Stamps, reading: Reading) -> Grid:
    """The step is the commonest interval. Below a day, times with a zone are counted in UTC."""
    distinct = np.unique(stamps.wall)
    if len(distinct) < 2:
        raise DataError(f"it is too short: it has {counted(len(distinct), 'distinct date')}")
    usual = np.median(np.diff(distinct).astype(np.int64))
    if usual >= 28 * _DAY and _most_common(np.diff(distinct).astype(np.int64)) != (28 * _DAY, 1):
        grid = _monthly(stamps.wall)
    elif stamps.offset is None or usual >= _DAY:
        grid = _fixed(stamps.wall, reading)
    else:
        grid = _fixed(stamps.wall - stamps.offset, reading)
        grid = grid._replace(start=pd.Timestamp(grid.start or 0, tz="UTC"))
        if stamps.offset.astype(np.int64).any():
            reading.note("converted the times to UTC")
    if grid.steps.max() >= _MOST_GROWTH * len(distinct):
        at = np.diff(distinct).argmax()
        before, after = map(pd.Timestamp, distinct[at : at + 2])
        raise DataError(
            f"over 90% of its steps would be gaps; the longest is from {before} to {after}. "
            "Correct the dates, or keep one stretch"
        )
    return grid


def _averaged(cells: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    known = ~np.isnan(values)
    counts = np.bincount(cells[known], minlength=size)
    return np.bincount(cells[known], values[known], size) / np.where(counts, counts, np.nan)


def on_grid(
    grid: Grid, columns: dict[str, np.ndarray], owners: np.ndarray, count: int, reading: Reading
) -> np.ndarray:
    """`[steps, count · columns]`, where each row belongs to one of `count` series."""
    size = int(grid.steps.max()) + 1
    check_size(size, count * len(columns))
    cells = grid.steps * count + owners
    repeats = len(cells) - len(np.unique(cells))
    if count == 1 and (np.diff(grid.steps) < 0).any():
        reading.note("sorted the rows by time")
    if repeats:
        reading.note(f"averaged {counted(repeats, 'row')} with a repeated timestamp into the first")
    jumps = np.diff(np.unique(grid.steps)) - 1
    if jumps.any():
        gaps = counted(np.count_nonzero(jumps), "gap")
        reading.note(
            f"added {counted(jumps.sum(), 'row')} in {gaps}; the longest has {jumps.max()}"
        )
    table = np.full((len(columns), size * count), np.nan)
    for row, values in zip(table, columns.values(), strict=True):
        if repeats:
            row[:] = _averaged(cells, values, size * count)
        else:
            row[cells] = values
    return np.moveaxis(table.reshape(-1, size, count), 0, 2).reshape(size, -1)


def filled(values: np.ndarray, names: list[str], grid: Grid, name: str, reading: Reading) -> Series:
    """Each missing value takes the last one before it, so the series starts once all have one."""
    observed = ~np.isnan(values)
    kept = observed[: (len(values) + 1) // 2].any(0)
    if not kept.any():
        raise DataError("every value in its first half is missing or NaN")
    if not kept.all():
        late = listed(n for n, keep in zip(names, kept, strict=True) if not keep)
        reading.note(f"dropped {late}: all NaN or missing in the first half of the rows")
        values, observed = values[:, kept], observed[:, kept]
        names = [n for n, keep in zip(names, kept, strict=True) if keep]
    first = int(observed.argmax(0).max())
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
            f"{listed(names[i] for i in holes)} with the last one before; they are not scored"
        )
    stamps = None
    if grid.clock and grid.start is not None:
        stamps = grid.clock.stamps(grid.start, first + len(values))[first:]
    return Series(
        values, names, stamps, grid.clock, observed if len(holes) else None, name, reading.notes
    )
