"""Tables that are not one column for each series: long ones, turned ones, and Monash's .tsf."""

import itertools
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.calendar import clock_of
from tsfast.data.dates import DATE, as_stamps
from tsfast.data.numbers import NUMBER, is_numeric
from tsfast.data.options import Reading, check_size, counted, listed
from tsfast.data.series import DataError

Columns = dict[str, pa.ChunkedArray]

_MOST_KEYS, _MOST_CANDIDATES = 3, 10
_ID_NAME = "id|code|key|store|shop|item|dept|site|station|sensor|zone|meter|series|node"
_TSF_STEPS = {
    "yearly": "YS", "quarterly": "QS", "monthly": "MS", "weekly": "W", "daily": "D", "hourly": "h",
    "half_hourly": "30min", "minutely": "min",
}  # fmt: skip


def labels(column: pa.ChunkedArray) -> np.ndarray:
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null("")).to_numpy()


def key_columns(
    columns: Columns, names: list[str], when: np.ndarray | None, reading: Reading
) -> list[str]:
    """In a long table, the fewest columns that say which series a row belongs to."""
    if reading.id:
        return list(reading.id)
    if named := [name for name in names if name.casefold() == "unique_id"]:
        return named[:1]
    if when is None or 2 * len(np.unique(when)) > 1.5 * len(when):
        return []
    codes, counts = np.unique(when, return_inverse=True, return_counts=True)[1:]
    texts = [name for name in names if not is_numeric(columns[name], reading)]
    # A key takes about as many values as there are rows for one time. A measurement takes more.
    sizes = {name: pc.count_distinct(columns[name]).as_py() for name in names if name not in texts}
    numbers = [name for name, size in sizes.items() if 1 < size <= 2 * counts.max()]
    numbers.sort(key=lambda name: not re.search(_ID_NAME, name.casefold()))
    tried = (texts + numbers)[:_MOST_CANDIDATES]
    candidates = {name: pd.factorize(labels(columns[name]))[0] for name in tried}
    for size in range(1, _MOST_KEYS + 1):
        for keys in itertools.combinations(candidates, size):
            owners = pd.DataFrame({name: candidates[name] for name in keys})
            values_remain = len(names) - len(texts) > len(set(keys) - set(texts))
            if values_remain and owners.assign(**{" ": codes}).duplicated().mean() < 0.01:
                return list(keys)
    return []


def share_of(pattern: str, cells: list[str] | np.ndarray) -> float:
    sample = cells[:: len(cells) // 200 + 1]
    return sum(bool(re.fullmatch(pattern, c.strip(), re.I)) for c in sample) / max(1, len(sample))


def _counting(cells: list[str]) -> list[str] | None:
    """The numbers in names such as 1960, 1961 or d_1, d_2, if they rise by one."""
    parts = [re.fullmatch(r"(\D*)(\d+)", cell.strip()) for cell in cells]
    if not all(parts) or len({part[1] for part in parts if part}) > 1:
        return None
    numbers = [part[2] for part in parts if part]
    return numbers if (np.diff([*map(int, numbers)]) == 1).all() else None


def upright(table: pa.Table, reading: Reading) -> pa.Table:
    """A table with one series in each row, turned; any other as it is."""
    if reading.time or table.num_columns < 6 or not len(table):
        return table
    named = any(table.column_names)
    heads = table.column_names if named else [str(column[0].as_py()) for column in table.columns]
    body = table if named else table[1:]
    timelike = re.compile(f"(?:{DATE})|\\D{{0,3}}\\d+", re.I)
    first = next((i for i, x in enumerate(heads) if timelike.fullmatch(x.strip())), len(heads))
    last = len(heads) - next((i for i, head in enumerate(reversed(heads)) if head.strip()), 0)
    times, keys = heads[first:last], body.columns[:first]
    if len(times) < 5 or not len(body):
        return table
    if share_of(DATE, times) < 0.9:
        # Numbered columns are usually sensors. They are steps only beside names and no dates.
        texts = [list(labels(key[:200])) for key in keys]
        is_undated = all(share_of(DATE, t) < 0.5 for t in texts)
        labelled = is_undated and any(share_of(NUMBER, t) < 0.5 for t in texts)
        numbers = _counting(times) if labelled and named else None
        if not numbers or not (len(times) > len(body) or 1800 < int(numbers[0]) < 2200):
            return table
        times = numbers
    check_size(len(times), len(body))
    owners = [labels(key) for key in keys]
    owners = next(([own] for own in owners if len(set(own)) == len(own)), owners)
    names = ["/".join(parts) for parts in zip(*owners, strict=True)] or [""] * len(body)
    cells = np.stack([labels(column) for column in body.columns[first:last]], 1)
    reading.note(f"read one series from each of its {counted(len(body), 'row')}; see --time")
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
