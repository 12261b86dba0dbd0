"""Tables that are not one column for each series: long ones, turned ones, and Monash's .tsf."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.calendar import clock_of
from tsfast.data.dates import DATE, TIME, as_stamps
from tsfast.data.numbers import MISSING, NUMBER
from tsfast.data.options import Reading, check_size, counted, listed
from tsfast.data.series import DataError

Columns = dict[str, pa.ChunkedArray]

_TSF_STEPS = {
    "yearly": "YS", "quarterly": "QS", "monthly": "MS", "weekly": "W", "daily": "D", "hourly": "h",
    "half_hourly": "30min", "minutely": "min",
}  # fmt: skip


def labels(column: pa.ChunkedArray) -> np.ndarray:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).to_numpy()


def share_of(pattern: str, cells: list[str] | np.ndarray) -> float:
    sample = cells[:: len(cells) // 200 + 1]
    return sum(bool(re.fullmatch(pattern, c.strip(), re.I)) for c in sample) / max(1, len(sample))


def looks_like(pattern: str, column: pa.ChunkedArray) -> bool:
    cells = list(labels(column[:100])) if pa.types.is_string(column.type) else []
    return share_of(pattern, [cell for cell in cells if cell.casefold() not in MISSING]) > 0.7


def _numbers_in(names: list[str]) -> list[int]:
    """Those in names such as 1960, 1961 or d_1, d_2, if all have the same prefix."""
    parts = [part for name in names if (part := re.fullmatch(r"(\D*)(\d+)(\.0)?", name.strip()))]
    is_series = len(parts) == len(names) and len({part[1] for part in parts}) == 1
    return [int(part[2]) for part in parts] if is_series else []


def are_years(names: list[str], evenly: bool = False) -> bool:
    steps = np.diff(years := _numbers_in(names))
    is_ordered = ((steps > 0).all() or (steps < 0).all()) and (not evenly or len(set(steps)) == 1)
    return bool(years and is_ordered and min(years) > 1700 and max(years) < 2200)


def unfolded(table: pa.Table, reading: Reading) -> pa.Table:
    """Where the columns are times of day, each of their cells gets a row."""
    found = (re.fullmatch(rf"({TIME})( ?- ?{TIME})?", x.strip(), re.I) for x in table.column_names)
    times = {i: time[1] for i, time in enumerate(found) if time}
    is_chosen = any(re.search(TIME, str(name)) for name in (*reading.columns, *reading.needed))
    if len(times) < 3 or 0 in times or is_chosen or not reading.found.get("times_across", True):
        return table
    times[max(times)] = re.sub(r"(?i)^(0?0:00[:0]*|12[:0 ]*am)$", "24:00", times[max(times)])
    if others := [x for i, x in enumerate(table.column_names) if i > min(times) and i not in times]:
        reading.note(f"dropped {listed(others)}, which follow the times of day")
    reading.note(f"read its {len(times)} columns with a time of day as one series")
    values = np.stack([labels(table.column(i)) for i in times], 1).ravel()
    days = table.select(range(min(times))).take(np.arange(len(table)).repeat(len(times)))
    days = days.append_column("time", pa.array([*times.values()] * len(table)))
    return days.append_column("value", pa.array(values, pa.string()))


def upright(table: pa.Table, reading: Reading) -> pa.Table:
    """A table with one series in each row, turned; any other as it is."""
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
        if not (named and are_steps) or any(share_of(DATE, t) >= 0.5 for t in texts):
            return table
        times = [*map(str, numbers)]
    if others := [head for head in heads[last:] if head.strip()]:
        reading.note(f"dropped {listed(others)}, which follow the times")
    check_size(len(times), len(body))
    owners = [labels(key) for key in keys]
    owners = next(([own] for own in owners if len(set(own)) == len(own)), owners)
    names = ["/".join(parts) for parts in zip(*owners, strict=True)] or [""] * len(body)
    cells = np.stack([labels(column) for column in body.columns[first:last]], 1)
    reading.note(f"read one series from each of its {counted(len(body), 'row')}")
    arrays = [pa.array(row, pa.string()) for row in (times, *cells)]
    return pa.table(arrays, ["ds", *names], metadata=table.schema.metadata)


def is_tsf(data: bytes) -> bool:
    return bool(re.search(rb"(?mis)^@attribute .*^@data\s*$", data[: 1 << 16]))


def from_tsf(data: bytes) -> pa.Table:
    """The format of the Monash archive (Godahewa et al., 2021), as a long table."""
    head, body = re.split(r"(?mi)^@data\s*$", data.decode(), maxsplit=1)
    attributes = re.findall(r"(?mi)^@attribute\s+(\S+)\s+(\S+)", head)
    frequency = "".join(re.findall(r"(?mi)^@frequency\s+(\S+)", head)[:1]).lower()
    own = re.fullmatch(r"(\d+)_(s|min|h)(econd|ute|our)s", frequency)
    step = own[1] + own[2] if own else _TSF_STEPS.get(frequency)
    dated = next((i for i, (_, kind) in enumerate(attributes) if kind.lower() == "date"), None)
    if dated is not None and not step:
        raise DataError(f"its @frequency is {frequency!r}; expected one of {listed(_TSF_STEPS)}")
    check_size(data.count(b",") + 1, 3)
    parts: list[pd.DataFrame] = []
    for number, line in enumerate(body.splitlines(), head.count("\n") + 1):
        if not line.strip() or line.startswith("#"):
            continue
        *fields, cells = line.strip().split(":")
        try:
            if len(fields) != len(attributes):
                raise ValueError(f"it has {len(fields)} attributes, not {len(attributes)}")
            values = np.array(cells.replace("?", "nan").split(","), float)
            times: object = np.arange(1.0, len(values) + 1)
            if dated is not None and step:
                start = pd.to_datetime(fields[dated], format="%Y-%m-%d %H-%M-%S")
                times = as_stamps(clock_of(step).stamps(start, len(values)))
        except ValueError as error:
            raise DataError(f"line {number} is no series of a .tsf file: {error}") from None
        name = next((field for i, field in enumerate(fields) if i != dated), str(len(parts)))
        series = {"unique_id": pa.repeat(name, len(values)), "ds": times, "y": values}
        parts.append(pa.table(series))
    if not parts:
        raise DataError("it is too short: it has no series after @data")
    return pa.concat_tables(parts)
