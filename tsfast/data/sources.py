"""Opens every kind of source as one Arrow table. A file's kind comes from its first bytes."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import zipfile
import zlib
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from tsfast.data.calendar import clock_of
from tsfast.data.delimited import check_text_size, decode, parse_delimited
from tsfast.data.options import DataError, Reading, check_size, listed

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = OSError, EOFError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile, zlib.error
_SMALL, _MOST_PACKING = 1 << 27, 10_000
_TSF_STEPS = {"yearly": "YS", "quarterly": "QS", "monthly": "MS", "weekly": "W", "daily": "D"}
_TSF_STEPS |= {"hourly": "h", "half_hourly": "30min", "minutely": "min"}


def opened(source: Any, reading: Reading) -> pa.Table:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _as_table(pd.DataFrame(source))
    if isinstance(source, np.ndarray):
        return _as_table(_from_array(source, reading))
    if (path := Path(source)).is_dir() or not path.exists():
        raise DataError("it is a folder, not a file" if path.is_dir() else "no such file")
    check_size(size=(size := path.stat().st_size))
    with path.open("rb") as file:
        try:
            return _from_stream(_unpacked(file, size), reading)
        except DataError:
            raise
        except (*_DAMAGE, lzma.LZMAError, csv.Error) as error:
            if "allow_pickle" in str(error):  # NumPy's refusal
                raise DataError("it holds pickled objects, which are never loaded") from None
            raise DataError(f"it is truncated or damaged ({error})") from None


def _unpacked(file: io.BufferedReader, size: int) -> BinaryIO:
    """The size of a large file is projected from its start, so that a refusal comes early."""
    codec = next((x for magic, x in _PACKED.items() if file.peek(8).startswith(magic)), None)
    if codec is None and file.seekable():
        return file
    stream, whole = codec.open(file) if codec else file, io.BytesIO()
    while piece := stream.read(1 << 24):
        whole.write(piece)
        is_large = whole.tell() > _SMALL and file.seekable()
        check_text_size(piece, whole.tell() * size // file.tell() if is_large else whole.tell())
        if is_large and whole.tell() > _MOST_PACKING * size:
            raise DataError(f"it is too large: it unpacks to over {_MOST_PACKING:,} times its size")
    whole.seek(0)
    return whole


def _from_stream(file: BinaryIO, reading: Reading) -> pa.Table:
    start = file.read(8)
    file.seek(0)
    if start.startswith(b"PAR1"):
        stored = parquet.ParquetFile(file)
        check_size(stored.metadata.num_rows, stored.metadata.num_columns)
        return _as_table(stored.read().to_pandas(integer_object_nulls=True))
    if start.startswith(b"\x93NUMPY"):
        return _as_table(_from_array(np.load(file), reading))
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        check_size(size=sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _from_workbook(file, reading)
        return _as_table(_from_npz(archive, reading))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("it is an old or a locked Excel file; save it as xlsx or CSV")
    data = decode(file.read(), reading)
    if re.match(rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', data):
        return _as_table(_from_json(data))
    is_tsf = re.search(rb"(?mis)^@attribute .*^@data\s*$", data[: 1 << 16])
    return _from_tsf(data.decode()) if is_tsf else parse_delimited(data, reading, reading.separator)


def _from_json(data: bytes) -> pd.DataFrame:
    """Records, also one on each line, or the largest table within an object."""

    def tables(x: Any) -> list[pd.DataFrame]:
        if not isinstance(x, dict):
            return [pd.json_normalize(x) if isinstance(x[0], dict) else pd.DataFrame(x)]
        parts = {name: part for name, part in x.items() if part and isinstance(part, list | dict)}
        if {"columns", "data"} <= parts.keys():  # as pandas writes it with orient="split"
            return [pd.DataFrame(x["data"], x.get("index"), x["columns"])]
        is_even = len(parts) == len(x) and len({len(part) for part in parts.values()}) == 1
        inner = [table for part in parts.values() for table in tables(part)]
        return [pd.DataFrame(x), *inner] if is_even else inner

    try:
        if re.search(rb"\}[ \r]*\n\{", data):
            data = b"[%s]" % b",".join(line for line in data.splitlines() if line.strip())
        return max(tables(json.loads(data)), key=lambda frame: frame.size)
    except (ValueError, TypeError) as error:
        raise DataError(f"it is JSON, but is damaged or holds no records ({error})") from None


def _from_tsf(text: str) -> pa.Table:
    """The format of the Monash archive (Godahewa et al., 2021), as a long table."""
    head, body = re.split(r"(?mi)^@data\s*$", text, maxsplit=1)
    kinds = re.findall(r"(?m)^@attribute\s+\S+\s+(\S+)", head.lower())
    step = "".join(re.findall(r"(?m)^@frequency\s+(\S+)", head.lower())[:1])
    step = _TSF_STEPS.get(step) or re.sub(r"_(s|min|h)(econd|ute|our)s", r"\1", step)
    check_size(text.count(",") + 1, 3)
    tables: list[pa.Table] = []
    for number, line in enumerate(re.findall(r"(?m)^[^#\s].*\S", body) or [""]):
        *fields, cells = line.split(":")
        if len(fields) != len(kinds) or ("date" in kinds and not step):
            raise DataError(f"series {number + 1} does not fit its @attribute and @frequency lines")
        values = np.array(cells.replace("?", "nan").split(","), float)
        times = np.arange(len(values)) + 1
        if "date" in kinds:
            first = pd.to_datetime(fields.pop(kinds.index("date")), format="%Y-%m-%d %H-%M-%S")
            times = np.asarray(clock_of(step).stamps(first, len(values)), "datetime64[us]")
        ids = pa.repeat(fields[0] if fields else str(number), len(values))
        tables.append(pa.table({"unique_id": ids, "ds": times, "y": values}))
    return pa.concat_tables(tables)


def _from_npz(archive: zipfile.ZipFile, reading: Reading) -> pd.DataFrame:
    """The largest table with its dates, or else the longest vectors as columns."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise DataError("it is a zip archive, but neither xlsx nor npz; unpack it first")
    arrays = {name.removesuffix(".npy"): np.load(archive.open(name)) for name in names}
    main = max(arrays, key=lambda name: (arrays[name].ndim > 1, arrays[name].size))
    vectors = {k: v for k, v in arrays.items() if v.shape == arrays[main].shape[:1] and v.ndim}
    frame = None if arrays[main].ndim == 1 else _from_array(arrays[main], reading)
    if frame is not None:  # only dates and text go beside a table
        vectors = {k: v for k, v in vectors.items() if v.dtype.kind in "MU"}
    if unused := [name for name in arrays if name != main and name not in vectors]:
        reading.note(f"read the array {main!r}, and not {listed(unused)}")
    return pd.concat([frame, pd.DataFrame(vectors)], axis=1)


def _from_array(array: np.ndarray, reading: Reading) -> pd.DataFrame:
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim == 3 and array.size:
        reading.note(f"read the first of {array.shape[2]} features, as is usual for PEMS")
        array = array[..., 0]
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise DataError(f"expected numbers [steps, channels], got {array.dtype} {[*array.shape]}")
    return pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))


def _column(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if values.dtype.kind in "bf":
        return pa.array(values.to_numpy(np.float64, na_value=np.nan))
    if values.dtype.kind in "Miu":  # integers may be keys, which a float would round
        return pa.array(values)
    return pa.array(values.astype(str).where(values.notna(), "").to_numpy(object), pa.string())


def _as_table(frame: pd.DataFrame) -> pa.Table:
    """Each level of the index becomes a column too, unless it is unnamed numbers."""
    check_size(*frame.shape)
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind not in "iuf":
            columns.insert(level, ("index" if name is None else name, pd.Series(index)))
    return pa.table([_column(x) for _, x in columns], names=[str(name) for name, _ in columns])


def _from_workbook(file: BinaryIO, reading: Reading) -> pa.Table:
    """Reads a sheet as CSV, since it can have the same titles and oddly spelled cells."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    name = reading.sheet or max(sheets, key=lambda x: sheets[x].max_row or len([*sheets[x].values]))
    if name not in sheets:
        raise DataError(f"it has no sheet {name!r}, only {listed(sheets)}")
    if len(sheets) > 1 and not reading.sheet:
        reading.note(f"read the longest sheet, {name!r}, of {listed(sheets)}; see --sheet")
    sheets[name].reset_dimensions()  # writers often state them wrongly
    rows, writer = list(sheets[name].values), csv.writer(text := io.StringIO())
    check_size(len(rows), width := max(map(len, rows), default=0))
    for row in rows:  # a time is stored as a fraction of a day, and so is slightly off
        cells = [pd.Timestamp(x).round("10ms") if isinstance(x, datetime) else x for x in row]
        writer.writerow(cells + [""] * (width - len(row)))
    return parse_delimited(text.getvalue().encode(), reading, ",")
