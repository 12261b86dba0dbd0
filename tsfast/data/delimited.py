"""From the bytes of a text file to columns of text: its encoding, its separator and its cells."""

import contextlib
import csv
import io
import re
import statistics
from typing import Any

import pyarrow as pa
import pyarrow.csv

from tsfast.data.cells import NUMBER
from tsfast.data.options import DataError, Reading, check_size
from tsfast.data.table import Finder, find_table, is_value

_DECIMALS = re.compile(r"(?=.*\.(\d\d?|\d{4,})\b)[-+.e \d]+")  # with a point that groups no digits
_MARKS = {
    "\ufeff".encode(x): x for x in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
}


def decode(data: bytes, reading: Reading) -> bytes:
    """The same text in UTF-8."""
    given = next((x for mark, x in _MARKS.items() if data.startswith(mark)), reading.encoding)
    if not given and b"\0" in data[:400]:
        raise DataError(
            "it holds a NUL byte, so it is not text in UTF-8, and it is no Parquet, xlsx, npy or "
            f"npz file. If it is UTF-16, pass --encoding utf-16-{'le' if data[0] else 'be'}"
        )
    if encoding := given or ("" if data.isascii() else "UTF-8"):
        try:
            text = data.decode(encoding, reading.found.get("decoding_errors", "strict"))
        except LookupError:
            raise DataError(f"there is no encoding named {given!r}") from None
        except UnicodeDecodeError as error:
            lines = data[: error.start].decode(encoding).split("\n")
            rest = data[error.start : error.start + 40].decode(encoding, "replace").splitlines()[0]
            raise DataError(
                f"line {len(lines)} is not {encoding}: {lines[-1][-40:] + rest!r}. Name its "
                "encoding: --encoding cp1252 is Western European, cp1251 Cyrillic, cp932 Japanese"
            ) from None
        data = text.replace("\ufeff", "").encode()
    return data.removesuffix(b"\x1a")


def check_text_size(part: bytes, size: int) -> None:
    """Checks the limits for a text of `size` bytes, estimating its cells from the end of `part`."""
    sample = part[-(1 << 16) :]
    lines = max(1, sample.count(b"\n"))
    check_size(size * lines // len(sample), max(map(sample.count, b",;\t|")) // lines + 1, size)


def _separator(data: bytes) -> str:
    lines = data[: csv.field_size_limit()].decode(errors="ignore").splitlines()[:2000]
    names = [line for line in lines[:50] if line.strip() and not is_value(line.strip())]
    for separator in "\t;|, ":  # a comma may also be a decimal mark, and a space part of a date
        rows = [*filter(any, csv.reader(lines, delimiter=separator, skipinitialspace=True))]
        rows = rows[len(rows) // 2 :]
        # One column whose values hold this character, under a name that does not.
        is_one = separator in ", " and names and separator not in names[-1].strip()
        is_one = is_one and all(re.fullmatch(NUMBER, separator.join(row)) for row in rows)
        if rows and statistics.mode(map(len, rows)) > 1 and not is_one:
            return separator
    return "\t"


def _evened(finder: Finder, rows: list[int], width: int) -> bytes:
    """The rows as CSV text, each padded or cut to `width` cells."""
    writer = csv.writer(text := io.StringIO(), delimiter=finder.separator)
    for row, cells in zip(rows, map(finder.cells, rows), strict=True):
        if any(cells[width : width + 1]):
            raise DataError(
                f"line {finder.line(row)} has {len(cells)} cells, where the others have {width}; "
                f"quote cells that hold {finder.separator!r}"
            )
        if remark := "".join(cells[width:]):
            finder.reading.note(f"skipped {remark!r}, a remark beside the table")
        writer.writerow(cells[:width] + [""] * (width - len(cells)))
    return text.getvalue().encode()


def _read(text: Any, separator: str, width: int, numbers: set[int]) -> pa.Table:
    types = {str(i): pa.float64() if i in numbers else pa.string() for i in range(width)}
    return pyarrow.csv.read_csv(
        pa.py_buffer(text),
        pyarrow.csv.ReadOptions(column_names=list(types), block_size=1 << 23),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=not numbers),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
    )


def _parse(finder: Finder, rows: list[int], width: int) -> pa.Table:
    body: Any = memoryview(finder.data)[finder.starts[rows[0]] : finder.starts[rows[-1] + 1]]
    body = body if rows[-1] - rows[0] < len(rows) else b"".join(map(finder.text, rows))
    # Arrow converts a large file's plain decimals as it reads. The first columns may be keys.
    texts = [" ".join(cells) for cells in zip(*finder.sample, strict=True)]
    is_plain = len(body) > 1 << 20 and finder.reading.decimal != "," and "," not in "".join(texts)
    plain = {i for i, x in enumerate(texts) if is_plain and i > 2 and _DECIMALS.fullmatch(x)}
    # Arrow does not skip the spaces after a separator.
    if finder.separator != " " and f'{finder.separator} "'.encode() not in bytes(body[: 1 << 16]):
        for numbers in (plain, set()):
            with contextlib.suppress(pa.ArrowInvalid):
                return _read(body, finder.separator, width, numbers)
    return _read(_evened(finder, rows, width), finder.separator, width, set())


def parse_delimited(data: bytes, reading: Reading, separator: str | None) -> pa.Table:
    """Columns of text. The metadata holds the separator, which hints at the decimal mark."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', data):  # Excel's own hint
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    data = data if data.count(b"\n") >= data.count(b"\r") // 2 else data.replace(b"\r", b"\n")
    if not data or data.isspace():
        raise DataError("the file is empty")
    check_text_size(data, len(data))
    finder = Finder(data, separator or _separator(data), reading)
    names, rows = find_table(finder)
    check_size(len(rows), width := max(finder.width, len(names)))
    table = _parse(finder, rows, width).rename_columns([*names, *[""] * width][:width])
    return table.replace_schema_metadata({"separator": finder.separator})
