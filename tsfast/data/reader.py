"""Reads a user's table as a regular series, and notes what it changed."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfast.data import layouts, sources
from tsfast.data.cells import Column, blank_sentinels, labels, parse_numbers
from tsfast.data.grid import filled, on_grid, placed
from tsfast.data.options import DataError, Reading, check_size, counted, flag, listed, spelled
from tsfast.data.series import Series
from tsfast.data.timeline import counts_rows, find_timeline

_SUFFIXES = re.compile(r"(?i)(\.(csv|tsv|txt|dat|parquet|pq|xlsx|jsonl?|np[yz]|tsf|gz|bz2|xz))+$")
_UNIT = r"[-+]?\d[\d.,]* ?[^\d\s]{1,6}"  # a number, and its unit


def read_series(path: str | Path | pd.DataFrame | pd.Series | np.ndarray, **options: Any) -> Series:
    """Reads CSV, TSV, JSON, Parquet, xlsx, npy, npz or tsf, or a DataFrame or an array.

    `Reading` lists the options. What is not given is inferred from the file, and whatever was
    changed is in the result's `notes`. In doubt, a `DataError` names the option that settles it.
    """
    for name in ("missing", "time", "id", "columns"):
        given = options.get(name, ())
        options[name] = [given] if isinstance(given, str | int | float) else list(given)
    options["found"] = dict(options.get("found") or {})
    reading = Reading(**options)
    is_file = not isinstance(path, pd.DataFrame | pd.Series | np.ndarray)
    try:
        series = _as_series(path, reading)
    except (DataError, MemoryError) as error:
        cause = error if isinstance(error, DataError) else "it is too large for the free memory"
        raise DataError(f"{path if is_file else 'series'}: {cause}") from None
    return dataclasses.replace(series, name=name_of(str(path))) if is_file else series


def name_of(path: str | Path) -> str:
    return _SUFFIXES.sub("", Path(path).name)


def _named(table: pa.Table, reading: Reading) -> dict[str, Column]:
    """The columns by unique names. A nearly empty one is skipped if unnamed or past a blank one."""
    columns: dict[str, Column] = {}
    has_names, is_beside = any(table.column_names), False
    for i, (given, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        # The apostrophe is what kept a spreadsheet from running the name as a formula.
        name = base = re.sub(r"^'(?=[-=+@])", "", given.strip()) or f"unnamed: {i}"
        if (is_beside or not given.strip()) and name not in (*reading.columns, *reading.needed):
            cells = np.count_nonzero(labels(column))
            is_beside |= has_names and not cells and bool(columns)
            if cells <= has_names * len(column) / 4:
                if cells:
                    reading.note(f"skipped remarks in column {i + 1}")
                continue
        while name in columns:
            number = sum(known.startswith(base) for known in columns)
            name = f"{base}.{number}" + "'" * (name != base)
        if name != base:
            reading.note(f"renamed a second column {base!r} to {name!r}")
        columns[name] = Column(name, column, reading)
    return columns


def _channels(rest: list[Column], times: Any, is_long: bool, reading: Reading) -> list[Column]:
    numeric = [x for x in rest if x.name not in times and x.is_numeric]
    channels = [x for x in numeric if not counts_rows(x, is_first=x is numeric[0])]
    channels = [x for x in channels if is_long and x.is_named("y")] or channels or numeric
    if not channels:
        raise DataError(f"it has no column of numbers beside its time, only {listed(rest)}")
    lost = [x for x in rest if x not in numeric and x.name not in times and x.looks_like(_UNIT)]
    if len(lost) > len(channels) and not reading.is_checked:
        advice = f"remove it, or name the channels, as in {flag('columns', *map(str, channels))}"
        raise DataError(f"most of its values are followed by text, in {listed(lost)}: {advice}")
    if dropped := listed(x for x in rest if x not in channels):
        reading.note(f"dropped {dropped}: text, times, row numbers, or not a long table's y")
    return channels


def _as_series(source: Any, reading: Reading) -> Series:
    table = sources.opened(source, reading)
    if not reading.time and len(table):
        table = layouts.upright(layouts.unfolded(table, reading), reading)
    if len(table) < 2:
        raise DataError(f"it is too short, with {counted(len(table), 'row')}")
    separator = (table.schema.metadata or {}).get(b"separator", b",").decode()
    columns = _named(table, reading)
    chosen: Any = {x: spelled(x, getattr(reading, x), columns) for x in ("time", "id", "columns")}
    reading = dataclasses.replace(reading, **chosen)
    times, when, offset, unused = find_timeline(columns, reading)
    if left := [name for name in reading.time if name not in times]:
        raise DataError(f"--time names {listed(left)}, in which no time, or part of one, was found")
    if when is not None and not (is_timed := pd.notna(when)).all():
        lost = counted(np.count_nonzero(~is_timed), "row")
        if is_timed.mean() < 0.5 and not reading.is_earlier:
            raise DataError(f"{listed(times)} is empty in {lost}: give each row its time")
        reading.note(f"dropped {lost} without a date")
        columns = {n: Column(n, x.cells.filter(is_timed), reading) for n, x in columns.items()}
        when, offset = when[is_timed], None if offset is None else offset[is_timed]
    free = [x for name, x in columns.items() if name not in (*times, *unused)]
    keys = [columns[name] for name in reading.id] or layouts.key_columns(free, when, reading)
    rest = [x for name, x in columns.items() if name not in times and x not in keys]
    channels = [columns[n] for n in reading.columns] or _channels(rest, unused, bool(keys), reading)
    names = own = [column.name for column in channels]
    if all(column.is_named(r"unnamed: \d+") for column in channels):
        names = [str(i) for i in range(len(own))]
    owners = np.zeros(len(channels[0].cells), np.int64)
    if keys and reading.keep_rows:
        raise DataError(f"--keep-rows needs a wide table, but {listed(keys)} names its series")
    if keys:
        owners, ids = layouts.series_of_rows(keys, when is not None and when[0] > when[-1])
        names, own = [f"{i}/{n}" if len(names) > 1 else i for i in ids for n in names], []
    grid = placed(when, offset, owners, reading)
    check_size(int(grid.steps.max()) + 1, len(names))
    layouts.check_repeats(free, keys, grid.steps * (owners.max() + 1) + owners, reading)
    numbers = parse_numbers(channels, separator, reading)
    del table, columns, free, rest, channels
    pa.default_memory_pool().release_unused()
    blank_sentinels(numbers, reading)
    values = on_grid(grid.steps, owners, numbers, reading)
    pa.default_memory_pool().release_unused()
    return filled(values, names, grid, reading, own)
