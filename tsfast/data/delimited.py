"""From the bytes of a text file to columns of text: encoding, separator, title and header."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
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
        rows = _sample(data, separator)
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
        # A row of units, under the names, has no name for the dates or has brackets.
        units = len(above) > 1 and (not above[-1][0] or all(c[:1] in "[(" for c in above[-1][1:]))
        return above[-1 - units], start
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


def _parse(data: bytes, separator: str, width: int) -> pa.Table:
    names = [str(i) for i in range(width)]
    return pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 26),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )


def _without_remarks(table: pa.Table, kinds: list[int], reading: Reading) -> pa.Table:
    """Drops empty rows, and those with text but no value, such as a footer or a second header."""
    suspects = np.arange(len(table))
    for i in kinds:
        if len(suspects):
            cells = pc.utf8_trim_whitespace(table[i].take(suspects))
            suspects = suspects[
                ~np.asarray(pc.match_substring_regex(cells, _VALUE, ignore_case=True))
            ]
    keep, remarks, known = np.ones(len(table), bool), [], missing_texts(reading)
    for at, row in zip(suspects, table.take(suspects).to_pylist(), strict=True):
        cells = [cell.strip() for cell in row.values() if cell.strip()]
        keep[at] = bool(cells) and all(cell.casefold() in known for cell in cells)
        remarks += cells[:1] if not keep[at] else []
    if remarks:
        reading.note(f"skipped {counted(len(remarks), 'row')} of text, such as {remarks[0]!r}")
    return table if keep.all() else table.filter(keep)


def parse_delimited(data: bytes, reading: Reading, separator: str | None) -> pa.Table:
    """Columns of text. The metadata holds the separator, which hints at the decimal mark."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', data):  # Excel's own hint
        separator, data = separator or declared[1].decode(), data[declared.end() :]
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
    body = data[max((line.end() for line in lines), default=0) :]
    if not body.strip():
        raise DataError("it is too short: it has no rows of values")
    try:
        if separator == " " or f'{separator} "'.encode() in body[: 1 << 16]:
            raise pa.ArrowInvalid  # Arrow does not skip the spaces after a separator
        table = _parse(body, separator, width)
    except pa.ArrowInvalid:
        table = _parse(_evened(body, separator, width, head.line_num), ",", width)
    table = _without_remarks(table, kinds, reading)
    names = [*(names or ()), *[""] * width][:width]
    return table.rename_columns(names).replace_schema_metadata({"separator": separator})
