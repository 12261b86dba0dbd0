"""Finds the columns that say when each row was taken."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.dates import (
    DATE,
    TIME,
    Stamps,
    as_stamps,
    from_parts,
    parse_stamps,
    stamps_from_numbers,
)
from tsfast.data.numbers import MISSING, is_numeric, parse_numbers
from tsfast.data.options import Reading
from tsfast.data.series import DataError

Columns = dict[str, pa.ChunkedArray]
_DATE_NAME = re.compile(r"ds|date|datum|time|date.?time|time.?stamp|epoch|unix.?time")
_COUNTER_NAME = re.compile(r"unnamed: \d+|index|step|t|no|id|row|year|time.?(step|idx|index)")
_FOOTER_ROWS = 5


class Timeline(NamedTuple):
    """The columns that were used, and what they gave: stamps, or only an order, or nothing."""

    names: list[str]
    stamps: Stamps | None = None
    order: np.ndarray | None = None
    unused: tuple[str, ...] = ()  # further dates, times and row numbers


def _looks_like(pattern: str, column: pa.ChunkedArray) -> bool:
    if not pa.types.is_string(column.type):
        return False
    cells = [
        cell.strip() for cell in column[:100].to_pylist() if cell.strip().casefold() not in MISSING
    ]
    return sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells) > 0.7 * len(
        cells
    )


def _text(column: pa.ChunkedArray) -> pd.Series:
    return pd.Series(column.cast(pa.string()).fill_null("").to_numpy(), dtype=object)


def _from_text(names: list[str], columns: Columns, reading: Reading) -> Stamps:
    text = _text(columns[names[0]])
    if len(names) > 1:  # a spreadsheet adds midnight to the day
        text = (
            text.str.replace(r"[ T]0?0:00[:0.]*$", "", regex=True) + " " + _text(columns[names[1]])
        )
    stamps = parse_stamps(text, reading)
    unread = np.isnat(stamps.wall) & ~text.str.strip().str.casefold().isin(MISSING).to_numpy()
    known = np.flatnonzero(~np.isnat(stamps.wall))
    end = max(known[-1] if len(known) else len(text), len(text) - _FOOTER_ROWS)
    if len(wrong := np.flatnonzero(unread[:end])):
        raise DataError(
            f"{text[wrong[0]]!r} in column {names[0]!r}, row {wrong[0] + 1} of the values, is not "
            "a date: correct it, or see --date-order"
        )
    return stamps


def _from_type(column: pa.ChunkedArray) -> Stamps:
    instants = as_stamps(column.to_numpy())
    if column.type.tz is None:
        return Stamps(instants)
    wall = as_stamps(column.to_pandas().dt.tz_localize(None))
    return Stamps(wall, wall - instants)


def _numbers(name: str, columns: Columns, reading: Reading) -> np.ndarray:
    return parse_numbers({name: columns[name]}, ",", reading)[name]


def _numbers_rows(key: str, name: str, columns: Columns, reading: Reading) -> bool:
    if not _COUNTER_NAME.fullmatch(key):
        return False
    return bool((np.abs(np.diff(np.sort(_numbers(name, columns, reading)))) == 1).all())


def _with_hours(
    found: Timeline, numeric: dict[str, str], columns: Columns, reading: Reading
) -> Timeline:
    """Adds columns named hour and minute to days that repeat."""
    assert found.stamps
    names, wall = list(found.names), found.stamps.wall
    for part, seconds in (("hour", 3600), ("minute", 60)):
        if (
            part in numeric
            and (wall == wall.astype(f"datetime64[{'D' if part == 'hour' else 'h'}]")).all()
        ):
            wall = wall + (_numbers(numeric[part], columns, reading) * seconds).astype(
                "timedelta64[s]"
            )
            names.append(numeric[part])
    return found._replace(names=names, stamps=found.stamps._replace(wall=wall))


def find_timeline(columns: Columns, reading: Reading) -> Timeline:
    """Of several date columns, takes the one that tells the most rows apart, with a time column
    if that tells more."""
    dates = [n for n, c in columns.items() if pa.types.is_timestamp(c.type) or _looks_like(DATE, c)]
    times = [n for n, c in columns.items() if n not in dates and _looks_like(TIME, c)]
    wanted = re.compile(f"{_DATE_NAME.pattern}|{_COUNTER_NAME.pattern}|month|day|hour|minute")
    numeric = {
        name.casefold(): name
        for name, column in columns.items()
        if wanted.fullmatch(name.casefold())
        and name not in dates + times
        and is_numeric(column, reading)
    }

    def distinct(names: list[str]) -> int:
        if len(names) == 1:
            return pc.count_distinct(columns[names[0]]).as_py()
        return len(pa.table({n: columns[n] for n in names}).group_by(names).aggregate([]))

    if dates:
        names = max([[d] for d in dates] + [[d, t] for d in dates for t in times], key=distinct)
        typed = len(names) == 1 and pa.types.is_timestamp(columns[names[0]].type)
        stamps = _from_type(columns[names[0]]) if typed else _from_text(names, columns, reading)
        counters = [n for key, n in numeric.items() if _numbers_rows(key, n, columns, reading)]
        unused = tuple(name for name in dates + times + counters if name not in names)
        return _with_hours(Timeline(names, stamps, None, unused), numeric, columns, reading)
    if {"year", "month"} <= set(numeric):
        names = [numeric[part] for part in ("year", "month", "day") if part in numeric]
        year, month, *day = (pd.Series(_numbers(name, columns, reading)) for name in names)
        stamps = Stamps(from_parts(year, month, day[0] if day else 1))
        return _with_hours(Timeline(names, stamps), numeric, columns, reading)
    for key, name in numeric.items():
        values, dated = _numbers(name, columns, reading), _DATE_NAME.fullmatch(key)
        if dated and (found := stamps_from_numbers(values)):
            reading.note(f"read the numbers in {name!r} as dates, from {found.wall[0]}")
            return Timeline([name], found)
        steps = np.diff(np.unique(values) if key == "ds" else values)
        counts = len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        if (counts and (dated or _COUNTER_NAME.fullmatch(key))) or key == "ds":
            reading.note(f"{name!r} counts the rows, so it orders them and is not a channel")
            return Timeline([name], order=values)
    return Timeline([])
