"""Reads a user's table as a regular series, and says what that took."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data import sources
from tsfast.data.dates import Stamps
from tsfast.data.grid import Grid, filled, on_grid, place_in_time
from tsfast.data.numbers import blank_sentinels, is_numeric, parse_numbers
from tsfast.data.options import Reading, counted, listed
from tsfast.data.series import DataError, Series
from tsfast.data.timeline import Columns, Timeline, find_timeline

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|parquet|pq|xlsx|np[yz]|gz|bz2|xz))+$", re.IGNORECASE)
_UNNAMED = re.compile(r"unnamed: \d+")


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
) -> Series:
    """Reads CSV, TSV, Parquet, xlsx, npy or npz, gzipped or not, or a DataFrame or an array.

    The table may be wide or long, with or without dates or a header. Whatever was changed or
    suspected is in the result's `notes`; docs/data.md has the policy. Each option is found from
    the file unless it is given, and has a command-line flag of the same name.

    Args:
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        decimal: "." or ",". The other one then marks thousands.
        header: whether the first row holds the names.
        missing: further texts or numbers that stand for a missing value.
        keep_sentinels: keeps values such as -9999, which are otherwise read as missing.
    """
    missing = [missing] if isinstance(missing, str | int | float) else missing
    reading = Reading(
        date_order, decimal, separator, encoding, header, sheet, missing, keep_sentinels
    )
    label = name = "series"
    try:
        if isinstance(path, pd.DataFrame | pd.Series):
            table = sources.from_frame(pd.DataFrame(path))
        elif isinstance(path, np.ndarray):
            table = sources.from_array(path, reading)
        else:
            label, name = str(path), _SUFFIXES.sub("", Path(path).name)
            table = sources.from_file(Path(path), reading)
        return _as_series(table, name, reading)
    except DataError as error:
        raise DataError(f"{label}: {error}") from None


def _named(table: pa.Table, reading: Reading) -> Columns:
    columns: Columns = {}
    for i, (given, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        # The apostrophe is what kept a spreadsheet from running the name as a formula.
        name = base = re.sub(r"^'(?=[-=+@])", "", given.strip()) or f"unnamed: {i}"
        if (
            not given.strip()
            and pc.all(pc.equal(pc.utf8_trim_whitespace(column.cast(pa.string())), "")).as_py()
        ):
            continue
        while name in columns:
            name = f"{base}.{sum(known.startswith(base) for known in columns)}" + "'" * (
                name != base
            )
        if name != base:
            reading.note(f"renamed a second column {base!r} to {name!r}")
        columns[name] = column
    return columns


def _owner_column(columns: Columns, texts: list[str], when: np.ndarray | None) -> str | None:
    """In a long table, the column that says which series a row belongs to."""
    for name in columns:
        if name.casefold() == "unique_id":
            return name
    if when is None or 2 * len(np.unique(when)) > 1.5 * len(when):
        return None
    for name in texts:
        pairs = pd.DataFrame({"when": when, "owner": columns[name].to_numpy()})
        if pairs.duplicated().mean() < 0.01:
            return name
    return None


def _place(timeline: Timeline, owners: np.ndarray, reading: Reading) -> tuple[Grid, np.ndarray]:
    """The grid, and which rows are on it."""
    if timeline.stamps:
        wall, offset = timeline.stamps
        rows = np.flatnonzero(~np.isnat(wall))
        grid = place_in_time(Stamps(wall[rows], None if offset is None else offset[rows]), reading)
    elif timeline.order is not None:
        rows = np.flatnonzero(~np.isnan(timeline.order))
        grid = Grid(np.unique(timeline.order[rows], return_inverse=True)[1])
    else:
        rows, grid = (
            np.arange(len(owners)),
            Grid(pd.Series(owners).groupby(owners).cumcount().to_numpy()),
        )
    if len(rows) < len(owners):
        reading.note(f"dropped {counted(len(owners) - len(rows), 'row')} without a date")
    return grid, rows


def _as_series(table: pa.Table, name: str, reading: Reading) -> Series:
    if len(table) < 2:
        raise DataError(f"it is too short, with {counted(len(table), 'row')}")
    columns = _named(table, reading)
    timeline = find_timeline(columns, reading)
    rest = [n for n in columns if n not in timeline.names]
    others = [n for n in rest if n in timeline.unused or not is_numeric(columns[n], reading)]
    when = timeline.stamps.wall if timeline.stamps else timeline.order
    owner = _owner_column(columns, [n for n in others if n not in timeline.unused], when)
    channels = [n for n in rest if n not in others and n != owner]
    if owner:
        channels = [n for n in channels if n.casefold() == "y"] or channels
    if not channels:
        raise DataError(f"it has no column of numbers, only {listed(columns)}")
    if dropped := [n for n in rest if n not in channels and n != owner]:
        reading.note(
            f"dropped {listed(dropped)}: text, dates, row numbers, or not the y of a long table"
        )

    separator = (table.schema.metadata or {}).get(b"separator", b",").decode()
    numbers = parse_numbers({n: columns[n] for n in channels}, separator, reading)
    blank_sentinels(numbers, reading)
    if all(map(_UNNAMED.fullmatch, channels)):
        channels = [str(i) for i in range(len(channels))]
    owners, count = np.zeros(len(table), np.int64), 1
    if owner:
        # Series keep the order of their first rows, counted from the end in a reversed table.
        way = -1 if when is not None and when[0] > when[-1] else 1
        codes, ids = pd.factorize(
            pc.utf8_trim_whitespace(columns[owner].cast(pa.string())).to_numpy()[::way]
        )
        owners, count = codes[::way], len(ids)
        channels = [f"{i}/{n}" if len(channels) > 1 else i for i in ids for n in channels]
    grid, rows = _place(timeline, owners, reading)
    if len(rows) < len(table):
        numbers = {n: values[rows] for n, values in numbers.items()}
    return filled(
        on_grid(grid, numbers, owners[rows], count, reading), channels, grid, name, reading
    )
