"""Finds the columns that say when each row was taken."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfast.data import parts
from tsfast.data.cells import Column, labels, share_of
from tsfast.data.dates import DATE, MARKED_YEAR, MONTHS, TIME, parse_stamps
from tsfast.data.options import DataError, Reading, flag

_DATE_NAME = (
    r"ds|dt|tm|(yy)?yy(mm|ww|ddd)\w*|year.?(month|week)|"
    r"(.*[\W_])?(date|datum|fecha|time|date.?time|time.?stamp|epoch|unix.?time)"
    r"([\W_](utc|gmt|local|start|end|key|id|s|ms|\(.*\)))?"
)
_TIME_WORD = r"ts|(.*[\W_])?(date|datum|time|timestamp|year|epoch|mjd|jd)([\W_].*)?"
_COUNTER_NAME = r"unnamed: \d+|index|step|t|no|id|row|year|time.?(step|idx|index)"
_RECORD_NAME = r"(rec(ord)?|seq(uence)?|obs|sample|scan|line|row|nr?|#|idx).?(n\w*|id)?"
_STEP_NAME = r"ds|t|step|year|time|time.?(step|idx|index|stamp)"  # these may repeat
_FIRST_MONTHS = {x: i for i, name in enumerate(MONTHS, 1) for x in (name, f"m{i:02}")}
_FIRST_MONTHS |= {x: 3 * i - 2 for i in (1, 2, 3, 4) for x in (f"q{i}", f"q0{i}")}
_FOOTER_ROWS = 5
_RESPELL = "write months in English or as numbers, or give strptime codes with --date-format"


class Timeline(NamedTuple):
    """The columns that were used, and what they gave: stamps, or numbers that order the rows."""

    names: list[str]
    when: Any = None
    offset: np.ndarray | None = None  # how far each stamp is ahead of UTC, if that is known
    unused: tuple[str, ...] = ()  # further dates and times


def has_time_name(column: Column) -> bool:
    is_word = column.is_named(r".{4,}|day|doy|hr|yr") and parts.part_names([column.name])
    return bool(is_word or column.is_named(_DATE_NAME))


def counts_rows(column: Column, is_first: bool) -> bool:
    """Whether a column rises by one, and is named like a counter or leads with a high number."""
    is_counter, is_record = column.is_named(_COUNTER_NAME), column.is_named(_RECORD_NAME)
    may_count = is_counter or is_record or (is_first and len(column.name) > 1)
    if not may_count or column.name in column.reading.needed:
        return False
    if is_counter:
        return bool((np.diff(np.sort(column.numbers)) == 1).all())
    rises = len(values := column.numbers) >= 20 and np.mean(np.abs(np.diff(values)) == 1) > 0.9
    return bool(rises and not np.nansum(values % 1) and (is_record or values[0] > 1))


def _runs_one_way(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(np.count_nonzero(steps) > 8 and ((steps >= 0).all() or (steps <= 0).all()))


def _joined(columns: list[Column]) -> pd.Series:
    text = pd.Series(labels(columns[0].cells), dtype=object)
    for column in columns[1:]:  # a spreadsheet adds midnight to the day
        text = text.str.replace(r"[ T]0?0:00[:0.]*$", "", regex=True) + " " + labels(column.cells)
    return text


def _parsed(columns: list[Column], reading: Reading) -> Timeline:
    names, cells = [column.name for column in columns], columns[0].cells
    if len(names) == 1 and columns[0].is_stamp:
        wall = parts.as_stamps(cells.to_pandas().dt.tz_localize(None))
        return Timeline(names, wall, wall - parts.as_stamps(cells) if cells.type.tz else None)
    wall, offset = parse_stamps(text := _joined(columns), reading)
    end = max(len(text) - pd.notna(wall)[::-1].argmax(), len(text) - _FOOTER_ROWS)
    unread = text[:end][np.isnat(wall[:end])]
    if len(wrong := unread[~unread.str.strip().str.casefold().isin(reading.missing_texts)]):
        slips = wrong.unique()
        advice = f"drop such rows with {flag('missing', *slips)}" if len(slips) < 7 else _RESPELL
        cell = f"{slips[0]!r} in column {names[0]!r}, row {wrong.index[0] + 1} of the values,"
        raise DataError(f"{cell} is not a date: correct it, or {advice}")
    return Timeline(names, wall, offset)


def _with_clock(days: list[Column], columns: list[Column], reading: Reading) -> Timeline:
    """The date column with the most distinct values, with a time column if that adds more."""
    clocks = [column for column in columns if column not in days and column.looks_like(TIME)]

    def distinct(some: list[Column]) -> tuple[int, int]:
        table = pa.table({column.name: column.cells for column in some})
        groups = table.group_by(table.column_names).aggregate([])
        return len(groups), len({*table.column_names} & {*reading.time})

    best = max([[d] for d in days] + [[d, t] for d in days for t in clocks], key=distinct)
    return _parsed(best, reading)._replace(unused=tuple(x.name for x in days + clocks))


def _from_text(columns: list[Column], reading: Reading) -> Timeline | None:
    """Dates as text. A date format applies to `reading.time`, or the first column that fits."""
    if reading.date_format and not any(column.is_stamp for column in columns):
        for some in [columns] if reading.time else [[column] for column in columns]:
            if not np.isnat(parse_stamps(_joined(some)[:100], reading)[0]).all():
                return _parsed(some, reading)
        raise DataError(f"no column has dates in --date-format {reading.date_format!r}")
    days = [x for x in columns if x.is_stamp or x.looks_like(DATE)]
    named = [x for x in columns if x.is_named("date|month")]
    days = days or [x for x in named if x.looks_like(r"\d\d?[-/]\d\d")]
    days = days or [x for x in columns[:1] if share_of(MARKED_YEAR, [*labels(x.cells[-5:])])]
    return _with_clock(days, columns, reading) if days else None


def _from_parts(named: dict[str, Column], reading: Reading) -> Timeline | None:
    """Dates from columns such as year and month. A month may be English text, M01 or Q1."""
    values = {part: column.numbers for part, column in named.items() if column.is_numeric}
    for part in ("month", "quarter", "period")[: 2 if reading.is_earlier else 3]:
        if part in named and "month" not in values:
            months = _joined([named[part]]).str.casefold().str[:3].map(_FIRST_MONTHS)
            if months.notna().mean() > (0 if reading.is_earlier else 0.9):
                values["month"], named = months.to_numpy(float), named | {"month": named[part]}
    days = parts.days_from(values)
    return days and Timeline([named[part].name for part in days[1]], days[0])


def _from_numbers(columns: list[Column], reading: Reading) -> Timeline | None:
    """Dates as numbers: in a column named like one, or as a leading column of packed digits."""
    for i, x in enumerate(columns):
        wall, is_dated = None, reading.time or x.is_named(f"{_DATE_NAME}|year")
        if is_dated and x.is_numeric:
            wall = parts.stamps_from_numbers(x.numbers)
        elif (i < 2 or x.is_named("day|month|period")) and x.is_numeric:
            rises = np.mean(np.diff(x.numbers) >= 0) > 0.9 and len(np.unique(x.numbers)) > 2
            wall = parts.packed_stamps(x.numbers, parts.PACKINGS) if rises else None
        if wall is not None:
            reading.note(f"read the numbers in {x.name!r} as dates, from {pd.Timestamp(wall[0])}")
            return Timeline([x.name], wall)
    return None


def _is_counter(column: Column) -> bool:
    if not column.is_named(f"{_DATE_NAME}|{_COUNTER_NAME}"):
        return False
    (times, counts), steps = np.unique(column.numbers, return_counts=True), np.diff(column.numbers)
    even = len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    # In a long table each time recurs about equally often; a logger's only ever rises.
    recurs = len(gaps := np.diff(times)) > 1 and np.mean(gaps == gaps.min()) > 0.9
    is_time = (recurs and np.ptp(counts) <= 1) or (_runs_one_way(column.numbers) and steps.all())
    return bool(even or column.is_named("ds") or (column.is_named(_STEP_NAME) and is_time))


def _check_left_over(rest: list[Column]) -> None:
    """For a file without dates: raises if a column named like a time may be an unread one."""
    named = [x for x in rest if has_time_name(x) or x.is_named(_TIME_WORD)]
    for x in sorted(named, key=lambda column: column.is_numeric):
        channels = [y.name for y in rest if y not in named and y.is_numeric] or [x.name]
        advice = f"name the channels, as in {flag('columns', *channels)}"
        if not x.is_numeric or _runs_one_way(x.numbers):
            advice = f"{'pass ' + flag('time', x.name) if x.is_numeric else _RESPELL}, or {advice}"
        elif not has_time_name(x) or np.fmax.reduce(x.numbers % 1) != 0:
            continue
        raise DataError(f"{x.name!r} is named like a time, but gives no dates: {advice}")


def _from_counter(columns: list[Column], reading: Reading) -> Timeline:
    ranked = sorted(columns, key=lambda column: not column.is_named(_STEP_NAME))
    found = next((x for x in ranked if x.is_numeric and (reading.time or _is_counter(x))), None)
    if not (reading.time or reading.columns or reading.is_checked or str(found) == "ds"):
        _check_left_over([column for column in columns if column is not found])
    if found:
        reading.note(f"{found.name!r} counts the rows, so it orders them and is not a channel")
    return Timeline([found.name], found.numbers) if found else Timeline([])


def _says_again(column: Column, wall: np.ndarray) -> bool:
    """Whether numbers only repeat the dates: as one of their parts, packed, or as a count."""
    named, index = parts.part_names([column.name]), pd.DatetimeIndex(wall)
    if not ((named or column.is_named(f"{_DATE_NAME}|{_TIME_WORD}")) and column.is_numeric):
        return False
    own = [index.isocalendar().week if p == "week" else getattr(index, p, np.nan) for p in named]
    is_part = any(np.mean(np.asarray(part, float) == column.numbers) > 0.9 for part in own)
    counts = column.is_named(_TIME_WORD) and _runs_one_way(column.numbers[np.lexsort([wall])])
    return is_part or counts or parts.packed_stamps(column.numbers, parts.PACKINGS[1:]) is not None


def find_timeline(table: dict[str, Column], reading: Reading) -> Timeline:
    """Looks among the columns that `reading.time` names, or else all that no option claims."""
    claimed = {*reading.id, *reading.columns, *reading.needed} - set(reading.time)
    columns = [table[name] for name in reading.time or table if name not in claimed]
    named = {p: table[name] for p, name in parts.part_names(x.name for x in columns).items()}
    if len(reading.time) == 2 and not named.keys() & {"year", "hour", "clock", "period"}:
        named = {"clock": columns[1]}
    found = _from_text(columns, reading)
    if not found and (days := _from_parts(named, reading) or _from_numbers(columns, reading)):
        found = _with_clock([Column("", pa.chunked_array([days.when]), reading)], columns, reading)
        found = found._replace(names=days.names + found.names[1:])
    if not found:
        return _from_counter(columns, reading)
    rest = {p: x for p, x in named.items() if x.name not in found.names and x.is_numeric}
    wall, used = parts.with_time_of_day(found.when, rest)
    again = [x.name for x in columns if x.name not in found.names and _says_again(x, wall)]
    return Timeline(found.names + used, wall, found.offset, (*found.unused, *again))
