"""Finds the columns that say when each row was taken."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfast.data import dates, time_parts
from tsfast.data.dates import DATE, MARKED_YEAR, TIME, Stamps, packed_stamps, parse_stamps
from tsfast.data.layouts import Columns, labels, looks_like, share_of
from tsfast.data.numbers import is_numeric, missing_texts, parse_numbers
from tsfast.data.options import Reading, flag, listed
from tsfast.data.series import DataError

_DATE_NAME = re.compile(
    r"ds|dt|tm|(yy)?yy(mm|ww|ddd)\w*|year.?(month|week)|"
    r"(.*[\W_])?(date|datum|fecha|time|date.?time|time.?stamp|epoch|unix.?time)"
    r"([\W_](utc|gmt|local|start|end|key|id|s|ms|\(.*\)))?"
)
_COUNTER_NAME = re.compile(r"unnamed: \d+|index|step|t|no|id|row|year|time.?(step|idx|index)")
_RECORD_NAME = re.compile(r"(rec(ord)?|seq(uence)?|obs|sample|scan|line|row|nr?|#|idx).?(n\w*|id)?")
_STEP_NAME = re.compile(r"ds|t|step|year|time|time.?(step|idx|index|stamp)")  # these may repeat
_TIME_WORD = re.compile(r"(.*[\W_])?(date|datum|time|timestamp|year|epoch|mjd|jd)([\W_].*)?")
_NUMBERED = {name: i % 12 + 1 for i, name in enumerate([*dates.MONTHS, "q1", "q2", "q3", "q4"])}
_FOOTER_ROWS = 5
_NAME_FORMAT = "give the dates' spelling with --date-format, in strptime codes"


class Timeline(NamedTuple):
    """The columns that were used, and what they gave: stamps, or only an order, or nothing."""

    names: list[str]
    stamps: Stamps | None = None
    order: np.ndarray | None = None
    unused: tuple[str, ...] = ()  # further dates, times and row numbers

    def of_rows(self, rows: np.ndarray) -> "Timeline":
        stamps = self.stamps and Stamps(*(x[rows] for x in self.stamps if x is not None))
        return self._replace(stamps=stamps, order=None if self.order is None else self.order[rows])


def has_time_name(name: str) -> bool:
    is_word = len(name) > 3 or name.casefold() in ("day", "doy", "hr", "yr")
    return bool(
        _DATE_NAME.fullmatch(name.casefold()) or (is_word and time_parts.part_names([name]))
    )


def _joined(names: list[str], columns: Columns) -> pd.Series:
    text = pd.Series(labels(columns[names[0]]), dtype=object)
    for name in names[1:]:  # a spreadsheet adds midnight to the day
        text = text.str.replace(r"[ T]0?0:00[:0.]*$", "", regex=True) + " " + labels(columns[name])
    return text


def _from_text(names: list[str], columns: Columns, reading: Reading) -> Stamps:
    text = _joined(names, columns)
    stamps = parse_stamps(text, reading)
    unread = np.isnat(stamps.wall)
    unread[unread] = ~text[unread].str.strip().str.casefold().isin(missing_texts(reading))
    known = np.flatnonzero(~np.isnat(stamps.wall))
    end = max(known[-1] if len(known) else len(text), len(text) - _FOOTER_ROWS)
    if len(wrong := np.flatnonzero(unread[:end])):
        is_slip = 2 * len(wrong) < len(text)
        advice = f"drop its row with {flag('missing', text[wrong[0]])}" if is_slip else _NAME_FORMAT
        raise DataError(
            f"{text[wrong[0]]!r} in column {names[0]!r}, row {wrong[0] + 1} of the values, is not "
            f"a date: correct it, or {advice}"
        )
    return stamps


def _from_type(column: pa.ChunkedArray) -> Stamps:
    wall = dates.as_stamps(column.to_pandas().dt.tz_localize(None))
    return Stamps(wall, wall - dates.as_stamps(column.to_numpy()) if column.type.tz else None)


def _numbers(name: str, columns: Columns, reading: Reading) -> np.ndarray:
    """A column's numbers, where "Jan" counts as 1 and "Q2" as 2."""
    if is_numeric(columns[name], reading):
        alone = Reading(
            decimal=reading.decimal, missing=reading.missing, found={"doubtful_marks": ","}
        )
        return parse_numbers({name: columns[name]}, ",", alone)[name]
    return _joined([name], columns).str.casefold().str[:3].map(_NUMBERED).to_numpy(float)


def counts_rows(name: str, columns: Columns, reading: Reading, is_first: bool) -> bool:
    """Whether a column rises by one, and is named like a counter or leads with a high number."""
    if name in reading.needed:
        return False
    if _COUNTER_NAME.fullmatch(name.casefold()):
        return bool((np.diff(np.sort(_numbers(name, columns, reading))) == 1).all())
    is_named = _RECORD_NAME.fullmatch(name.casefold())
    if not (is_named or (is_first and len(name) > 1)):
        return False
    values = _numbers(name, columns, reading)
    rises = len(values) >= 20 and np.mean(np.abs(np.diff(values)) == 1) > 0.9
    return bool(rises and not np.nansum(values % 1) and (is_named or values[0] > 1))


def _from_format(columns: Columns, reading: Reading) -> Timeline:
    """The columns that `reading.time` names, joined by spaces, or the first that has the format."""
    for names in [list(reading.time)] if reading.time else [[name] for name in columns]:
        if not np.isnat(parse_stamps(_joined(names, columns)[:100], reading).wall).all():
            return Timeline(names, _from_text(names, columns, reading))
    raise DataError(f"none of {listed(columns)} has dates in --date-format {reading.date_format!r}")


def _from_dates(columns: Columns, reading: Reading) -> Timeline | None:
    """The date column that tells the most rows apart, with a time column if that tells more."""
    days = [n for n, c in columns.items() if pa.types.is_timestamp(c.type) or looks_like(DATE, c)]
    named = [name for name in columns if name.casefold() in ("date", "month")]
    days = days or [name for name in named if looks_like(r"\d\d?[-/]\d\d", columns[name])]
    days = days or [n for n in list(columns)[:1] if share_of(MARKED_YEAR, labels(columns[n][-5:]))]
    times = [n for n, c in columns.items() if n not in days and looks_like(TIME, c)]

    def distinct(names: list[str]) -> tuple[int, int]:
        groups = pa.table({n: columns[n] for n in names}).group_by(names).aggregate([])
        return len(groups), len(set(names) & set(reading.time))

    if not days:
        return None
    names = max([[d] for d in days] + [[d, t] for d in days for t in times], key=distinct)
    typed = len(names) == 1 and pa.types.is_timestamp(columns[names[0]].type)
    stamps = _from_type(columns[names[0]]) if typed else _from_text(names, columns, reading)
    return Timeline(names, stamps, None, tuple(name for name in days + times if name not in names))


def _from_numbers(columns: Columns, reading: Reading) -> Timeline | None:
    """Dates as numbers: in a column named like one, or as a leading column of packed digits."""
    for i, name in enumerate(columns):
        key = name.casefold()
        dated = bool(reading.time or _DATE_NAME.fullmatch(key) or key == "year")
        may_be_packed = i < 2 or key in ("day", "month", "period")
        if (dated or may_be_packed) and is_numeric(columns[name], reading):
            values = _numbers(name, columns, reading)
            rising = np.mean(np.diff(values) >= 0) > 0.9 and len(np.unique(values)) > 2
            found = dates.stamps_from_numbers(values) if dated else packed_stamps(values)
            if found and (dated or rising):
                reading.note(f"read the numbers in {name!r} as dates, from {found.wall[0]}")
                return Timeline([name], found)
    return None


def _from_counter(columns: Columns, reading: Reading) -> Timeline | None:
    for name in sorted(columns, key=lambda name: not _STEP_NAME.fullmatch(name.casefold())):
        key, told = name.casefold(), bool(reading.time)
        if not (told or _DATE_NAME.fullmatch(key) or _COUNTER_NAME.fullmatch(key)):
            continue
        values = _numbers(name, columns, reading)
        steps, distinct = np.diff(values), np.diff(np.unique(values))
        even = len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        # In a long table each time recurs about equally often; a logger's only ever rises.
        is_balanced = np.ptp(np.unique(values, return_counts=True)[1]) <= 1
        recurs = len(distinct) > 1 and np.mean(distinct == distinct.min()) > 0.9 and is_balanced
        rises = len(steps) > 8 and ((steps > 0).all() or (steps < 0).all())
        if told or even or key == "ds" or (_STEP_NAME.fullmatch(key) and (recurs or rises)):
            reading.note(f"{name!r} counts the rows, so it orders them and is not a channel")
            return Timeline([name], order=values)
    return None


def _runs_one_way(values: np.ndarray) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(np.count_nonzero(steps) > 8 and ((steps >= 0).all() or (steps <= 0).all()))


def _check_left_over(columns: Columns, found: Timeline, reading: Reading) -> None:
    """Without dates, a column that is named like a time may be the time that was not understood."""
    rest = [name for name in columns if name not in found.names]
    named = [n for n in rest if has_time_name(n) or _TIME_WORD.fullmatch(n.casefold())]
    channels = [n for n in rest if n not in named and is_numeric(columns[n], reading)]
    for name in named:
        values, advice = _numbers(name, columns, reading), []
        if not is_numeric(columns[name], reading):
            advice = [_NAME_FORMAT]
        elif _runs_one_way(values):
            advice = [f"pass {flag('time', name)}"]
        elif not has_time_name(name) or np.nansum(values % 1) or np.isnan(values).all():
            continue
        advice += [f"name the channels, as in {flag('columns', *channels or [name])}"]
        raise DataError(
            f"{name!r} is named like a time, but gives no dates: {', or '.join(advice)}"
        )


def find_timeline(columns: Columns, reading: Reading) -> Timeline:
    """Looks among the columns that `reading.time` names, or else all that no option claims."""
    claimed = {*reading.id, *reading.columns, *reading.needed} - set(reading.time)
    usable = {n: columns[n] for n in reading.time or columns if n not in claimed}
    clocks = {name: column for name, column in usable.items() if looks_like(TIME, column)}
    names = time_parts.part_names(list(usable))
    if reading.time and len(usable) == 2 and not names.keys() & {"year", "hour", "clock", "period"}:
        names = {"clock": reading.time[1]}
    is_typed = any(pa.types.is_timestamp(column.type) for column in usable.values())
    found = (_from_format if reading.date_format and not is_typed else _from_dates)(usable, reading)
    names = {p: n for p, n in names.items() if n not in clocks and not (found and n in found.names)}
    parts = {part: _numbers(name, usable, reading) for part, name in names.items()}
    parts = {part: values for part, values in parts.items() if not np.isnan(values).all()}
    if not found and (days := time_parts.days_from(parts)):
        found = Timeline([names[part] for part in days[1]], Stamps(days[0]))
    counts = {name: column for name, column in usable.items() if is_numeric(column, reading)}
    found = (
        found or _from_numbers(usable, reading) or _from_counter(counts, reading) or Timeline([])
    )
    if found.stamps and clocks and clocks.keys().isdisjoint([*found.names, *found.unused]):
        timed = _from_dates(
            {found.names[0]: pa.chunked_array([found.stamps.wall])} | clocks, reading
        )
        found = timed._replace(names=found.names + timed.names[1:]) if timed else found
    if found.stamps:
        rest = {part: values for part, values in parts.items() if names[part] not in found.names}
        wall, used = time_parts.with_time_of_day(found.stamps.wall, rest, names)
        again = [names[p] for p in rest if time_parts.repeats_the_time(p, rest[p], wall)]
        for name in (name for name in counts if name not in (*found.names, *found.unused)):
            is_dated, is_timed = (x.fullmatch(name.casefold()) for x in (_DATE_NAME, _TIME_WORD))
            if is_dated or is_timed:
                values = _numbers(name, usable, reading)[np.argsort(wall, kind="stable")]
                if (is_dated and packed_stamps(values, 8)) or (is_timed and _runs_one_way(values)):
                    again.append(name)
        taken = found.names + [names[part] for part in used]
        found = Timeline(taken, found.stamps._replace(wall=wall), None, (*found.unused, *again))
    elif not (reading.time or reading.columns or reading.is_checked or found.names == ["ds"]):
        _check_left_over(usable, found, reading)
    if left := [name for name in reading.time if name not in found.names]:
        raise DataError(f"--time names {listed(left)}, in which no time, or part of one, was found")
    return found
