"""Tables without one column for each series: transposed ones, and long ones with their keys."""

import functools
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.cells import NUMBER, Column, labels, share_of
from tsfast.data.dates import DATE, MONTHS, TIME
from tsfast.data.options import RARE, DataError, Reading, counted, flag, listed
from tsfast.data.timeline import has_time_name

_MOST_KEYS, _MOST_CANDIDATES = 3, 10
_PACKED_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?"
_COUNTED_DATE = r"[34]\d{4}|1\d{9}(000)?"  # a spreadsheet's days, or Unix time
_ID_NAME = "id|code|key|store|shop|item|dept|site|station|sensor|zone|meter|series|node"


def _numbers_in(names: list[str]) -> list[int]:
    """The numbers in names such as 1960, 1961 or d_1, d_2, if all have the same prefix."""
    parts = [part for name in names if (part := re.fullmatch(r"(\D*)(\d+)(\.0)?", name.strip()))]
    is_series = len(parts) == len(names) and len({part[1] for part in parts}) == 1
    return [int(part[2]) for part in parts] if is_series else []


def are_years(names: list[str], evenly: bool = False) -> bool:
    steps = np.diff(years := _numbers_in(names))
    is_ordered = ((steps > 0).all() or (steps < 0).all()) and (not evenly or len(set(steps)) == 1)
    return bool(years and is_ordered and min(years) > 1700 and max(years) < 2200)


def are_packed_dates(names: list[str], reading: Reading, may_count: bool) -> bool:
    """Such as 20240131, or 45322 and 45323. A run that was trained on them as values stays so."""
    steps = np.diff(_numbers_in(names)) if share_of(_COUNTED_DATE, names) == 1 else np.zeros(0)
    counts = may_count and len(steps) > 0 and steps.max() <= 3 * steps.min()  # over a weekend
    is_packed = len(set(names)) > 4 and (counts or share_of(_PACKED_DATE, names) == 1)
    if is_packed and not reading.is_checked:
        reading.found["packed_names"] = True
    return is_packed and "packed_names" in reading.found


def unfolded(table: pa.Table, reading: Reading) -> pa.Table:
    """Where the columns are times of day, or a year's months, each of their cells gets a row."""
    names = [name.strip() for name in table.column_names]
    found = (re.fullmatch(rf"({TIME})( ?- ?{TIME})?", name, re.I) for name in names)
    part, times = "time", {i: time[1] for i, time in enumerate(found) if time}
    months = {i: name for i, name in enumerate(names) if name[:3].lower() in MONTHS}
    if len(months) == 12 and "year" in map(str.lower, names):
        part, times = "month", months
    is_chosen = any(names[i] in str([*reading.columns, *reading.needed]) for i in times)
    if len(times) < 3 or 0 in times or is_chosen or reading.is_earlier:
        return table
    times[max(times)] = re.sub(r"(?i)^(0?0:00[:0]*|12[:0 ]*am)$", "24:00", times[max(times)])
    others = listed(name for i, name in enumerate(names) if i > min(times) and i not in times)
    reading.note(f"read its {len(times)} {part}s as one series{others and ', without '}{others}")
    values = np.stack([labels(table.column(i)) for i in times], 1).ravel()
    days = table.select(range(min(times))).take(np.arange(len(table)).repeat(len(times)))
    days = days.append_column(part, pa.array([*times.values()] * len(table)))
    return days.append_column("value", pa.array(values, pa.string()))


def upright(table: pa.Table, reading: Reading) -> pa.Table:
    """Transposes a table that has one series in each row, and returns any other as it is."""
    named = any(table.column_names)
    heads = table.column_names if named else [str(column[0].as_py()) for column in table.columns]
    body = table if named else table[1:]
    timelike = re.compile(rf"(?:{DATE})|\D{{0,3}}\d+(\.0)?", re.I)
    at = [i for i, head in enumerate(heads) if timelike.fullmatch(head.strip())] or [0]
    first, last = at[0], at[-1] + 1
    times, keys = heads[first:last], body.columns[:first]
    if len(times) < (2 if are_years(times) else 5) or not len(body):
        return table
    if share_of(DATE, times) < 0.9:
        # Numbered columns are usually sensors. They are steps only beside names and no dates.
        texts, numbers = [list(labels(key[:200])) for key in keys], _numbers_in(times)
        is_labelled, is_flat = any(share_of(NUMBER, t) < 0.5 for t in texts), len(times) > len(body)
        counts = set(np.diff(numbers)) == {1} and is_labelled and is_flat
        are_steps = counts or (are_years(times) and (is_labelled or is_flat))
        are_steps = are_steps or are_packed_dates(times, reading, is_labelled or is_flat)
        if not (named and are_steps) or any(share_of(DATE, t) >= 0.5 for t in texts):
            return table
        times = [*map(str, numbers)]
    others = listed(head for head in heads[last:] if head.strip())
    owners = [labels(key) for key in keys]
    owners = next(([own] for own in owners if len(set(own)) == len(own)), owners)
    names = ["/".join(parts) for parts in zip(*owners, strict=True)] or [""] * len(body)
    cells = np.stack([labels(column) for column in body.columns[first:last]], 1)
    reading.note(f"read each of its {len(body)} rows as a series{others and ', without '}{others}")
    arrays = [pa.array(row, pa.string()) for row in (times, *cells)]
    return pa.table(arrays, ["ds", *names], metadata=table.schema.metadata)


def _telling_apart(columns: list[Column], when: np.ndarray) -> list[Column]:
    """The fewest columns that tell nearly all rows with the same time apart."""
    codes, counts = np.unique(when, return_inverse=True, return_counts=True)[1:]
    # A key takes about as many values as there are rows for one time. A measurement takes more.
    most = {True: 2 * counts.max(), False: len(when) / 2}
    few = [x for x in columns if 1 < pc.count_distinct(x.cells).as_py() <= most[bool(x.is_numeric)]]
    few.sort(key=lambda x: x.is_numeric * (1 if x.is_named(f".*({_ID_NAME}).*") else 2))
    tried = {column: pd.factorize(labels(column.cells))[0] for column in few[:_MOST_CANDIDATES]}
    tolerated = min(RARE * len(when), 0.1 * (len(when) - len(counts)))
    for keys in (x for size in range(_MOST_KEYS) for x in itertools.combinations(tried, size + 1)):
        repeats = pd.MultiIndex.from_arrays([codes, *(tried[key] for key in keys)]).duplicated()
        if repeats.sum() < tolerated and any(x.is_numeric for x in columns if x not in keys):
            return list(keys)
    return []


def series_of_rows(keys: list[Column], backwards: bool = False) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and their names. They keep the order of their first rows in time."""
    way = -1 if backwards else 1
    names = functools.reduce(lambda a, b: a + "/" + b, [labels(key.cells) for key in keys])
    codes, ids = pd.factorize(names[::way])
    return codes[::way], list(ids)


def key_columns(columns: list[Column], when: np.ndarray | None, reading: Reading) -> list[Column]:
    """The columns that name the series, if the table is clearly a long one."""
    if given := [column for column in columns if column.is_named("unique_id")]:
        return given[:1]
    if when is None or (times := len(np.unique(when))) > 0.75 * len(when):
        return []
    keys = _telling_apart(columns, when)
    is_sparse = keys and 3 * len(when) < times * len(series_of_rows(keys)[1])
    if not reading.is_checked and (is_sparse or any(map(has_time_name, keys))):
        return []
    if any(key.is_numeric for key in keys):
        reading.note(f"took {listed(keys)} to name the series; --id names others")
    return keys


def check_repeats(free: list[Column], keys: list[Column], cells: Any, reading: Reading) -> None:
    """Rows in the same cell of the result are averaged unasked only if rare, or mere copies."""
    counts = np.unique(cells, return_counts=True)[1]
    if not (repeats := len(cells) - len(counts)) or reading.repeats or "repeats" in reading.found:
        return
    advice = "--repeats sum to add them up, or --repeats mean to average them"
    if more := _telling_apart([column for column in free if column not in keys], cells):
        advice = f"{flag('id', *map(str, keys + more))} to read separate series, {advice}"
    elif repeats <= RARE * len(cells):
        reading.found["repeats"] = "mean"
        return
    rows = pd.MultiIndex.from_arrays([cells, *(labels(column.cells) for column in free)])
    if more or counts.max() > 2 or rows.duplicated().sum() < repeats:
        raise DataError(f"the time repeats in {counted(repeats, 'row')}: pass {advice}")
