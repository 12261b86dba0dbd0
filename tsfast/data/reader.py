"""Reads a user's table as a regular series, and says what that took."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfast.data import layouts, sources
from tsfast.data.dates import Stamps
from tsfast.data.grid import Grid, filled, on_grid, place_in_time
from tsfast.data.numbers import blank_sentinels, is_numeric, parse_numbers
from tsfast.data.options import Reading, check_size, counted, listed
from tsfast.data.series import DataError, Series
from tsfast.data.timeline import Columns, Timeline, counts_rows, find_timeline

_SUFFIXES = re.compile(r"(?i)(\.(csv|tsv|txt|dat|parquet|pq|xlsx|jsonl?|np[yz]|tsf|gz|bz2|xz))+$")


def read_series(
    path: str | Path | pd.DataFrame | pd.Series | np.ndarray,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] = (),
    keep_sentinels: bool = False,
    time: str | Sequence[str] = (),
    id: str | Sequence[str] = (),
    columns: str | Sequence[str] = (),
    freq: str | None = None,
    found: Mapping[str, str] | None = None,
    keep_rows: bool = False,
    header_row: int | None = None,
    date_format: str | None = None,
    fill: str | None = None,
    needed: Sequence[str] = (),
) -> Series:
    """Reads CSV, TSV, JSON, Parquet, xlsx, npy, npz or tsf, or a DataFrame or an array.

    The table may be wide or long, with or without dates or a header. Whatever was changed or
    suspected is in the result's `notes`; docs/data.md has the policy. Each option is found from
    the file unless it is given, and has a command-line flag of the same name.

    Args:
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: "." or ",". The other one then marks thousands.
        header: whether the first row holds the names.
        missing: further texts or numbers that stand for a missing value.
        keep_sentinels: keeps values such as -9999, which are otherwise read as missing.
        time: the column or columns that hold the time.
        id: in a long table, the columns that say which series a row belongs to.
        columns: the columns to read as channels.
        freq: the step as pandas names it, such as "h", "B" or "ME". Every such step gets a row.
        found: what another file showed, from its `reading`, for what this one leaves ambiguous.
        keep_rows: keeps the rows of a wide table as they stand: none is sorted, merged or added.
        header_row: the line that holds the names, counted from 1.
        date_format: the dates' format in `strptime` codes, such as "%d %b %y".
        fill: "last" (the default) or "zero": what an absent row or a missing value becomes.
        needed: for a forecast, the only channels whose late start may shorten the series.
    """
    missing = [missing] if isinstance(missing, str | int | float) else missing
    time, id, columns = ([x] if isinstance(x, str) else list(x) for x in (time, id, columns))
    reading = Reading(
        date_order, decimal, separator, encoding, header, sheet, list(missing), keep_sentinels, [],
        time, id, columns, freq, {"reader": "3", **(found or {})}, keep_rows, header_row,
        date_format, fill, needed,
    )  # fmt: skip
    label = name = "series"
    try:
        if not isinstance(path, pd.DataFrame | pd.Series | np.ndarray):
            label, name = str(path), name_of(path)
        return _as_series(path, name, reading)
    except DataError as error:
        raise DataError(f"{label}: {error}") from None


def name_of(path: str | Path) -> str:
    return _SUFFIXES.sub("", Path(path).name)


def _named(table: pa.Table, reading: Reading) -> Columns:
    columns: Columns = {}
    for i, (given, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        # The apostrophe is what kept a spreadsheet from running the name as a formula.
        name = base = re.sub(r"^'(?=[-=+@])", "", given.strip()) or f"unnamed: {i}"
        if not given.strip() and not any(layouts.labels(column)):
            continue
        while name in columns:
            number = sum(known.startswith(base) for known in columns)
            name = f"{base}.{number}" + "'" * (name != base)
        if name != base:
            reading.note(f"renamed a second column {base!r} to {name!r}")
        columns[name] = column
    return columns


def _opened(source: Any, reading: Reading) -> tuple[Columns, str]:
    """The columns by name, and the separator, which hints at the decimal mark."""
    if isinstance(source, pd.DataFrame | pd.Series):
        table = sources.from_frame(pd.DataFrame(source))
    elif isinstance(source, np.ndarray):
        table = sources.from_array(source, reading)
    else:
        table = sources.from_file(Path(source), reading)
    table = layouts.upright(table, reading)
    if len(table) < 2:
        raise DataError(f"it is too short, with {counted(len(table), 'row')}")
    return _named(table, reading), (table.schema.metadata or {}).get(b"separator", b",").decode()


def _resolved(reading: Reading, columns: Columns) -> Reading:
    """With the names in its options as the file spells them. "a,b" may stand for two."""
    spellings = {name.casefold(): name for name in columns} | {name: name for name in columns}
    spellings = {name.removeprefix("unnamed: "): name for name in columns} | spellings
    changes: dict[str, Any] = {}
    for option in ("time", "id", "columns"):
        lists = [[n] if n in columns else str(n).split(",") for n in getattr(reading, option)]
        given = [name.strip() for names in lists for name in names]
        changes[option] = [spellings.get(name) or spellings.get(name.casefold()) for name in given]
        if None in changes[option]:
            unknown = given[changes[option].index(None)]
            raise DataError(f"--{option} names {unknown!r}, but it has only {listed(columns)}")
    return dataclasses.replace(reading, **changes)


def _place(timeline: Timeline, owners: np.ndarray, reading: Reading) -> tuple[Grid, np.ndarray]:
    """The grid, and which rows are on it."""
    if reading.freq and not timeline.stamps:
        raise DataError("--freq needs dates, and none were found: name their column with --time")
    if timeline.stamps:
        wall, offset = timeline.stamps
        rows = np.flatnonzero(~np.isnat(wall))
        grid = place_in_time(Stamps(wall[rows], None if offset is None else offset[rows]), reading)
    elif timeline.order is not None:
        rows = np.flatnonzero(~np.isnan(timeline.order))
        times, steps = np.unique(timeline.order[rows], return_inverse=True)
        grid = Grid(steps, counts=None if (times % 1).any() else times.astype(np.int64))
    else:
        rows = np.arange(len(owners))
        grid = Grid(pd.Series(owners).groupby(owners).cumcount().to_numpy())
    if len(rows) < len(owners):
        reading.note(f"dropped {counted(len(owners) - len(rows), 'row')} without a date")
    return grid, rows


def _channels(columns: Columns, timeline: Timeline, keys: list[str], reading: Reading) -> list[str]:
    rest = [n for n in columns if n not in timeline.names and n not in keys]
    if reading.columns:
        return list(dict.fromkeys(reading.columns))
    channels = [n for n in rest if n not in timeline.unused and is_numeric(columns[n], reading)]
    if timeline.stamps or not reading.is_released:
        measured = [n for n in channels if not counts_rows(n, columns, reading, n == channels[0])]
        channels = measured or channels
    if keys:
        channels = [n for n in channels if n.casefold() == "y"] or channels
    if not channels:
        raise DataError(f"it has no column of numbers, only {listed(columns)}")
    if dropped := [n for n in rest if n not in channels]:
        reading.note(
            f"dropped {listed(dropped)}: text, times, row numbers, or not the y of a long table; "
            "--columns chooses"
        )
    return channels


def _owners(columns: Columns, keys: list[str], backwards: bool) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and their names. They keep the order of their first rows in time."""
    way = -1 if backwards else 1
    parts = [layouts.labels(columns[key])[::way] for key in keys]
    codes, ids = pd.factorize(functools.reduce(lambda a, b: a + "/" + b, parts))
    return codes[::way], list(ids)


def _as_series(source: Any, name: str, reading: Reading) -> Series:
    columns, separator = _opened(source, reading)
    reading = _resolved(reading, columns)
    timeline = find_timeline(columns, reading)
    when = timeline.stamps.wall if timeline.stamps else timeline.order
    free = [n for n in columns if n not in (*timeline.names, *timeline.unused)]
    keys = layouts.key_columns(columns, free, when, reading)
    channels = names = _channels(columns, timeline, keys, reading)
    if all(re.fullmatch(r"unnamed: \d+", name) for name in channels):
        names = [str(i) for i in range(len(channels))]
    owners, ids = np.zeros(len(columns[channels[0]]), np.int64), [name]
    if keys:
        owners, ids = _owners(columns, keys, when is not None and when[0] > when[-1])
        is_guessed = not reading.id and keys != ["unique_id"]
        if is_guessed and any(is_numeric(columns[key], reading) for key in keys):
            reading.note(f"took {listed(keys)} to name the series; see --id and --time")
    grid, rows = _place(timeline, owners, reading)
    if reading.keep_rows:
        if keys:
            raise DataError(f"--keep-rows needs a wide table, but {listed(keys)} names its series")
        grid = grid.row_by_row()
        reading.note("kept the rows as they stand")
    chosen = f", with the time from {listed(timeline.names)} and the series from {listed(keys)}"
    remark = f"{chosen}; --time and --id name others" * bool(keys)
    check_size(int(grid.steps.max()) + 1, len(ids) * len(channels), remark=remark)
    if keys:
        names = [f"{i}/{n}" if len(names) > 1 else i for i in ids for n in names]
    numbers = parse_numbers({n: columns[n] for n in channels}, separator, reading)
    del columns
    pa.default_memory_pool().release_unused()
    blank_sentinels(numbers, reading)
    numbers = numbers if len(rows) == len(owners) else {n: x[rows] for n, x in numbers.items()}
    values = on_grid(grid, numbers, owners[rows], len(ids), reading)
    return filled(values, names, grid, name, reading)
