"""From the bytes of a text file to columns of text: encoding, separator, title and header."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tsfast.data.dates import DATE, TIME
from tsfast.data.numbers import MISSING, NUMBER, missing_texts
from tsfast.data.options import Reading, check_size, counted
from tsfast.data.series import DataError

Rows = list[list[str]]
_VALUE = f"^(?:{NUMBER}|{DATE}|{TIME})$"
_SAMPLE_ROWS = 200
_SMALLEST_CLEAN, _TEXT_COLUMNS = 1 << 20, 3
_PLAIN_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, reading: Reading) -> bytes:
    """The same text in UTF-8."""
    encoding = reading.encoding or next((e for m, e in _MARKS.items() if data.startswith(m)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if not encoding and max(even, odd) > len(data[:400]) // 4 > min(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if not encoding and even + odd:
        raise DataError("it is not text, nor a Parquet, xlsx, npy or npz file")
    try:
        if encoding or not data.isascii():
            data = data.decode(encoding or "utf-8").replace("\ufeff", "").encode()
    except LookupError:
        raise DataError(f"there is no encoding named {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(f"it is not {encoding} at byte {error.start}; see --encoding") from None
        reading.note("read as Windows-1252, since it is not UTF-8; --encoding names another")
        data = data.decode("cp1252", "replace").encode()
    return data.removesuffix(b"\x1a")


def _reader(data: bytes, separator: str) -> Any:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    return csv.reader(text, delimiter=separator, skipinitialspace=True)


def _sample(data: bytes, separator: str) -> Rows:
    """The first rows that are not blank."""
    rows = ([cell.strip() for cell in row] for row in _reader(data, separator))
    return list(itertools.islice(filter(any, rows), _SAMPLE_ROWS))


def _is_value(cell: str) -> bool:
    return bool(re.match(_VALUE, cell, re.IGNORECASE))


def _width(rows: Rows) -> int:
    return Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]


def _separator(data: bytes) -> str:
    for separator in "\t;|, ":  # a comma may also be a decimal mark, and a space part of a date
        rows = _sample(data[: data.find(b"\n", 1 << 17) + 1 or None], separator)
        if not rows or _width(rows) < 2:
            continue
        # One column whose values hold this character, under a name that does not.
        whole = all(_is_value(separator.join(row)) for row in rows[1:])
        if not (separator in ", " and len(rows[0]) == 1 and whole):
            return separator
    return "\t"


def _is_numeric_header(rows: Rows) -> bool:
    """Whether the first row holds sensor ids or column numbers, unlike the values below it."""
    first, body = rows[0], [row for row in rows[1:] if len(row) == len(rows[0])]
    names = first[1:] if len(first) > 1 and not first[0] else first
    if not body or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    if not any(cell.isdecimal() for row in body for cell in row[-len(names) :]):
        return len(body) >= 8
    counting = [int(name) - int(names[0]) for name in names] == list(range(len(names)))
    longest = max(len(re.split(r"[.,]", cell)[0]) for row in body for cell in row)
    return (counting and len(names) > 3) or min(map(len, names)) > longest + 1


def _carried(cells: list[str]) -> list[str]:
    def named(before: str, cell: str) -> str:
        return cell or before

    return list(itertools.accumulate(cells, named))


def _names_in(above: Rows, last: list[str]) -> list[str]:
    """The names among several header rows: those of one that tells the columns apart, if one does.

    A row of units has brackets or no name for the dates, or comes under a row that names them.
    """
    plain = [row for row in above if not all(cell[:1] in "[(" for cell in row[1:])] or above
    distinct = [row for row in plain if len(set(row[1:]) - {""}) >= len(row) - 1]
    dated = [row for row in distinct if re.search(r"(?i)dat[eu]|time|^#?y", row[0])]
    if dated or distinct or len(plain) == 1:
        names = (
            dated[0] if dated else ([row for row in distinct if row[0]] or distinct or plain)[-1]
        )
    else:  # levels of names, where a merged cell names the columns that follow it too
        levels = [_carried(row[1:]) for row in plain]
        levels = [level for level in levels if len(set(level)) > 1] or levels[:1]
        names = [
            plain[-1][0],
            *("/".join(filter(None, parts)) for parts in zip(*levels, strict=False)),
        ]
    return [
        last[0]
        if last[0] and not any(last[1:]) and last is not above[0] and len(above) > 1
        else names[0],
        *names[1:],
    ]


def _check_quotes(data: bytes, separator: str) -> None:
    """A quote that is never closed would swallow the rows that follow it."""
    if b'"' not in data or not any(line.count(b'"') % 2 for line in io.BytesIO(data)):
        return
    mark = re.escape(separator.encode())
    for cell in re.finditer(
        rb"(?:^|(?<=[\r\n])|(?<=" + mark + rb')) *"((?:[^"]++|"")*+)("|\Z)', data
    ):
        later = [line.split(separator) for line in cell[1].decode().splitlines()[1:3]]
        if not cell[2] or any(
            len(row) > 1 and any(_is_value(c.strip()) for c in row[:2]) for row in later
        ):
            line = data.count(b"\n", 0, cell.start()) + 1
            raise DataError(f"line {line} opens a quote that it does not close: close or remove it")


def _find_header(rows: Rows, kinds: list[int], reading: Reading) -> tuple[list[str] | None, int]:
    """The names, if there are any, and how many rows come before the first values."""

    def holds_values(row: list[str]) -> bool:
        cells = [row[i] for i in kinds if i < len(row) and row[i].casefold() not in MISSING]
        full = 2 * len(row) > max(kinds) + 1
        return full and (
            not cells or (_is_value(cells[0]) and 2 * sum(map(_is_value, cells)) > len(cells))
        )

    start = next((i for i, row in enumerate(rows) if holds_values(row)), 0)
    # A title fills few cells. A header may leave only the first one empty.
    fewest = min(_width(rows), max(2, len(kinds) // 2 + 1))
    above = [row for row in rows[:start] if sum(map(bool, row)) + (not row[0]) >= fewest]
    if reading.header is False:
        return None, start
    if above:
        return _names_in(above, rows[start - 1]), start
    if reading.header or _is_numeric_header(rows[start:]):
        if not reading.header:
            reading.note("took the first row, all whole numbers, as names; --no-header keeps it")
        return rows[start], start + 1
    return None, start


def _evened(data: bytes, separator: str, width: int, skipped: int) -> bytes:
    """The rows with their width made even, as comma-separated text."""
    text, rows = io.StringIO(), _reader(data, separator)
    writer = csv.writer(text)
    for row in rows:
        if any(cell.strip() for cell in row[width:]):
            if any(_is_value(cell.strip()) for cell in row):
                raise DataError(
                    f"line {skipped + rows.line_num} has {len(row)} cells, where the others have "
                    f"{width}; quote cells that hold {separator!r}, or see --separator"
                )
            row = [separator.join(row)]
        writer.writerow(row[:width] + [""] * (width - len(row)))
    return text.getvalue().encode()


def _parse(data: Any, separator: str, width: int, numbers: Sequence[int] = ()) -> pa.Table:
    types = {str(i): pa.string() for i in range(width)} | {str(i): pa.float64() for i in numbers}
    return pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=list(types), block_size=1 << 23),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=not numbers),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
    )


def _parse_clean(body: memoryview, separator: str, rows: Rows, reading: Reading) -> pa.Table | None:
    """A large file of plain numbers, which Arrow converts as it reads. None for any other."""
    width = len(rows[-1])
    if len(body) < _SMALLEST_CLEAN or separator not in ",\t" or reading.decimal == ",":
        return None
    # The first columns stay text: an id or a time may start with a zero.
    numbers = [i for i in range(_TEXT_COLUMNS, width) if re.fullmatch(_PLAIN_NUMBER, rows[-1][i])]
    if not numbers or any("," in cell for row in rows[1:] for cell in row):
        return None
    try:
        return _parse(body, separator, width, numbers)
    except pa.ArrowInvalid:
        return None


def _without_remarks(table: pa.Table, kinds: list[int], reading: Reading) -> pa.Table:
    """Drops empty rows, and those with text but no value, such as a footer or a second header."""
    suspects = np.arange(len(table))
    for i in kinds:
        if len(suspects):
            cells = pc.utf8_trim_whitespace(table[i].take(suspects).cast(pa.string()).fill_null(""))
            suspects = suspects[
                ~np.asarray(pc.match_substring_regex(cells, _VALUE, ignore_case=True))
            ]
    keep, remarks, known = np.ones(len(table), bool), [], missing_texts(reading)
    for at, row in zip(suspects, table.take(suspects).to_pylist(), strict=True):
        cells = [
            str(cell).strip() for cell in row.values() if cell is not None and str(cell).strip()
        ]
        keep[at] = bool(cells) and all(cell.casefold() in known for cell in cells)
        remarks += cells[:1] if not keep[at] else []
    if remarks:
        reading.note(f"skipped {counted(len(remarks), 'row')} of text, such as {remarks[0]!r}")
    return table if keep.all() else table.filter(keep)


def parse_delimited(data: bytes, reading: Reading, separator: str | None) -> pa.Table:
    """Columns of text. The metadata holds the separator, which hints at the decimal mark."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', data):  # Excel's own hint
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    for possible in separator or "\t;|,":
        _check_quotes(data, possible)
    separator = separator or _separator(data)
    if separator == " ":
        data = re.sub(rb" +(?=[\r\n]|\Z)", b"", data)
    rows = _sample(data, separator)
    if not rows:
        raise DataError("the file is empty")
    width, later = _width(rows), rows[len(rows) // 2 :]
    check_size(data.count(b"\n") or data.count(b"\r"), width)
    kinds = [
        i
        for i in range(width)
        if any(_is_value(r[i]) for r in later[:20] + later[-20:] if i < len(r))
    ]
    if not kinds:
        raise DataError("it is too short, or has no numbers: no row of values was found")
    names, before = _find_header(rows, kinds, reading)
    if extra := before - (names is not None):
        reading.note(f"skipped {counted(extra, 'row')} of title or units above the values")
    width = max(width, len(names or ()))

    head = _reader(data, separator)
    for _ in itertools.islice((row for row in head if any(map(str.strip, row))), before):
        pass
    lines = itertools.islice(re.finditer(rb"\r\n|\r|\n|\Z", data), head.line_num)
    body = memoryview(data)[max((line.end() for line in lines), default=0) :]
    if not re.search(rb"\S", body):
        raise DataError("it is too short: it has no rows of values")
    try:
        if separator == " " or f'{separator} "'.encode() in bytes(body[: 1 << 16]):
            raise pa.ArrowInvalid  # Arrow does not skip the spaces after a separator
        table = _parse_clean(body, separator, rows, reading) if len(rows[-1]) == width else None
        table = _parse(body, separator, width) if table is None else table
    except pa.ArrowInvalid:
        table = _parse(_evened(bytes(body), separator, width, head.line_num), ",", width)
    table = _without_remarks(table, kinds, reading)
    names = [*(names or ()), *[""] * width][:width]
    return table.rename_columns(names).replace_schema_metadata({"separator": separator})
