"""Reads a user's table as a regular series, and says what that took."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tsfast.data import layouts, sources
from tsfast.data.grid import Grid, filled, on_grid, place_by_count, place_in_time
from tsfast.data.keys import check_repeats, key_columns, series_of_rows
from tsfast.data.layouts import Columns, labels, looks_like
from tsfast.data.numbers import blank_sentinels, is_numeric, parse_numbers
from tsfast.data.options import Reading, check_size, counted, flag, listed
from tsfast.data.series import DataError, Series
from tsfast.data.timeline import counts_rows, find_timeline

_SUFFIXES = re.compile(r"(?i)(\.(csv|tsv|txt|dat|parquet|pq|xlsx|jsonl?|np[yz]|tsf|gz|bz2|xz))+$")
_WITH_UNIT = r"[-+]?\d[\d.,]* ?[^\d\s]{1,6}"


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
        return _as_series(path, name_of(str(path)) if is_file else "series", reading)
    except (DataError, MemoryError) as error:
        cause = error if isinstance(error, DataError) else "it is too large for the free memory"
        raise DataError(f"{path if is_file else 'series'}: {cause}") from None


def name_of(path: str | Path) -> str:
    return _SUFFIXES.sub("", Path(path).name)


def _named(table: pa.Table, reading: Reading) -> Columns:
    """Without empty columns, and without remarks: a few cells, unnamed or past an empty column."""
    columns: Columns = {}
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
        columns[name] = column
    return columns


def _opened(source: Any, reading: Reading) -> tuple[Columns, str]:
    """The columns by name, and the separator, which hints at the decimal mark."""
    table = sources.opened(source, reading)
    if not reading.time and len(table):
        table = layouts.upright(layouts.unfolded(table, reading), reading)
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


def _channels(rest: Columns, times: tuple[str, ...], is_long: bool, reading: Reading) -> list[str]:
    if reading.columns:
        return list(dict.fromkeys(reading.columns))
    numeric = [n for n in rest if n not in times and is_numeric(rest[n], reading)]
    channels = [n for n in numeric if not counts_rows(n, rest, reading, n == numeric[0])] or numeric
    channels = [n for n in channels if is_long and n.casefold() == "y"] or channels
    if not channels:
        raise DataError(f"it has no column of numbers beside its time, only {listed(rest)}")
    dropped = [n for n in rest if n not in channels]
    lost = [n for n in dropped if n not in (*numeric, *times) and looks_like(_WITH_UNIT, rest[n])]
    if len(lost) > len(channels) and not reading.is_checked:
        raise DataError(
            f"most of its values are followed by text, in {listed(lost)}: remove that text, or "
            f"name the channels, as in {flag('columns', *channels)}"
        )
    if dropped:
        reading.note(
            f"dropped {listed(dropped)}: text, times, row numbers, or not a long table's y"
        )
    return channels


def _as_series(source: Any, name: str, reading: Reading) -> Series:
    columns, separator = _opened(source, reading)
    reading = _resolved(reading, columns)
    if reading.keep_rows:  # a forecast does place the rows, and must not stop at what is kept here
        reading.found.update(repeats="mean", moves_dates=True, gap_rows=False)
    timeline = find_timeline(columns, reading)
    when = timeline.stamps.wall if timeline.stamps else timeline.order
    if when is not None and not (is_timed := pd.notna(when)).all():
        lost = counted(np.count_nonzero(~is_timed), "row")
        if is_timed.mean() < 0.5 and not reading.found.get("checked"):
            raise DataError(f"{listed(timeline.names)} is empty in {lost}: give each row its time")
        reading.note(f"dropped {lost} without a date")
        columns = {n: column.filter(is_timed) for n, column in columns.items()}
        timeline, when = timeline.of_rows(is_timed), when[is_timed]
    free = {n: x for n, x in columns.items() if n not in (*timeline.names, *timeline.unused)}
    keys = key_columns(free, when, reading)
    rest = {n: x for n, x in columns.items() if n not in (*timeline.names, *keys)}
    channels = names = _channels(rest, timeline.unused, bool(keys), reading)
    if all(re.fullmatch(r"unnamed: \d+", name) for name in channels):
        names = [str(i) for i in range(len(channels))]
    owners, ids = np.zeros(len(columns[channels[0]]), np.int64), [name]
    if keys:
        owners, ids = series_of_rows(columns, keys, when is not None and when[0] > when[-1])
    if timeline.stamps:
        grid = place_in_time(timeline.stamps, reading)
    elif reading.freq:
        raise DataError("--freq needs dates, and none were found")
    elif when is not None:
        grid = place_by_count(when, reading)
    else:
        grid = Grid(pd.Series(owners).groupby(owners).cumcount().to_numpy())
    if reading.keep_rows:
        if keys:
            raise DataError(f"--keep-rows needs a wide table, but {listed(keys)} names its series")
        times = None if grid.times is None else grid.times[grid.steps]
        grid = Grid(np.arange(len(owners)), grid.clock, times)
        reading.note("kept the rows as they stand")
    check_size(int(grid.steps.max()) + 1, len(ids) * len(channels))
    check_repeats(free, keys, grid.steps * len(ids) + owners, reading)
    if keys:
        names = [f"{i}/{n}" if len(names) > 1 else i for i in ids for n in names]
    numbers = parse_numbers({n: columns[n] for n in channels}, separator, reading)
    del columns, free, rest
    pa.default_memory_pool().release_unused()
    blank_sentinels(numbers, reading)
    values = on_grid(grid, numbers, owners, len(ids), reading)
    return filled(values, names, grid, name, reading, [] if keys else channels)
