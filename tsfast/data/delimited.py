"""From the bytes of a text file to columns of text: its encoding, its separator and its cells."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.csv

from tsfast.data.numbers import NUMBER
from tsfast.data.options import Reading, check_size
from tsfast.data.series import DataError
from tsfast.data.table import Finder, Run, find_table, is_value, rows_of

_SMALLEST_CLEAN, _TEXT_COLUMNS = 1 << 20, 3
# A column that can be neither a long id, nor whole numbers with a point between their thousands.
_PLAIN = re.compile(r"(?:-?(?:0|[1-9]\d{0,8})(?:\.\d+)?(?:[eE][-+]?\d+)? | )+")
_MAY_GROUP = re.compile(r"(?=.*\.)(?=.*(?:^| )\d+ )(?:-?\d{1,3}(?:\.\d{3})? | )+")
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
    if given or not data.isascii():
        encoding = given or "UTF-8"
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
    """For a text of this size, whose lines are like those at the end of `part`."""
    sample = part[-(1 << 16) :]
    lines = max(1, sample.count(b"\n"))
    check_size(size * lines // len(sample), max(map(sample.count, b",;\t|")) // lines + 1, size)


def _separator(data: bytes) -> str:
    for separator in "\t;|, ":  # a comma may also be a decimal mark, and a space part of a date
        rows = list(itertools.islice(rows_of(data, separator), 2000))
        cells = [row.cells(separator) for row in rows[len(rows) // 2 :: len(rows) // 100 + 1]]
        if not rows or Counter(map(len, cells)).most_common(1)[0][0] < 2:
            continue
        # One column whose values hold this character, under a name that does not.
        is_whole = all(re.fullmatch(NUMBER, separator.join(row)) for row in cells)
        names = [x for x in rows[:50] if not is_value(x.text.decode().strip())]
        if not (is_whole and names and len(names[-1].cells(separator)) == 1 and separator in ", "):
            return separator
    return "\t"


def _check_quotes(data: bytes, separators: str) -> None:
    """A quote that is never closed would swallow the rows that follow it."""
    if b'"' not in data or not any(line.count(b'"') % 2 for line in io.BytesIO(data)):
        return
    marks = re.escape(separators)
    for cell in re.finditer(rf'(?<![^\r\n{marks}]) *"((?:[^"]++|"")*+)("|\Z)'.encode(), data):
        later = [re.split(f"[{marks}]", line) for line in cell[1].decode().splitlines()[1:3]]
        starts = [c.strip() for row in later if len(row) > 1 for c in row[:2]]
        if not cell[2] or any(map(is_value, starts)):
            line = data.count(b"\n", 0, cell.start()) + 1
            raise DataError(f"line {line} opens a quote that it does not close: close or remove it")


def _evened(finder: Finder, run: Run, width: int) -> bytes:
    """The rows with their width made even, as comma-separated text."""
    writer = csv.writer(text := io.StringIO())
    for start, end in run.spans:
        for row in rows_of(finder.data[start:end], finder.separator):
            cells = finder.cells(row)
            if any(cells[width : width + 1]):
                line = finder.data.count(b"\n", 0, start) + row.line
                raise DataError(
                    f"line {line} has {len(cells)} cells, where the others have {width}; quote "
                    f"cells that hold {finder.separator!r}"
                )
            if remark := "".join(cells[width:]):
                finder.reading.note(f"skipped {remark!r}, a remark beside the table")
            writer.writerow(cells[:width] + [""] * (width - len(cells)))
    return text.getvalue().encode()


def _parse(data: Any, separator: str, width: int, numbers: Sequence[int] = ()) -> pa.Table:
    types = {str(i): pa.string() for i in range(width)} | {str(i): pa.float64() for i in numbers}
    return pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=list(types), block_size=1 << 23),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=not numbers),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=[""]),
    )


def _parse_run(finder: Finder, run: Run, width: int) -> pa.Table:
    parts, rows = [memoryview(finder.data)[start:end] for start, end in run.spans], finder.sample
    body, separator = parts[0] if len(parts) == 1 else b"".join(parts), finder.separator
    # Arrow converts a large file of plain numbers as it reads. The first columns stay text, since
    # an id or a time may start with a zero.
    texts = [" ".join(cells) + " " for cells in zip(*rows, strict=True)]
    plain = [i for i, x in enumerate(texts) if _PLAIN.fullmatch(x) and not _MAY_GROUP.fullmatch(x)]
    numbers = [i for i in plain if i >= _TEXT_COLUMNS]
    has_commas = finder.reading.decimal == "," or any("," in text for text in texts)
    is_clean = len(body) >= _SMALLEST_CLEAN and separator in ",\t" and not has_commas
    # Arrow does not skip the spaces after a separator.
    if separator != " " and f'{separator} "'.encode() not in bytes(body[: 1 << 16]):
        for converted in [numbers] * is_clean + [[]]:
            with contextlib.suppress(pa.ArrowInvalid):
                return _parse(body, separator, width, converted)
    return _parse(_evened(finder, run, width), ",", width)


def parse_delimited(data: bytes, reading: Reading, separator: str | None) -> pa.Table:
    """Columns of text. The metadata holds the separator, which hints at the decimal mark."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]+', data):  # Excel's own hint
        separator, data = separator or declared[1].decode(), data[declared.end() :]
    data = data if data.count(b"\n") >= data.count(b"\r") // 2 else data.replace(b"\r", b"\n")
    if not data or data.isspace():
        raise DataError("the file is empty")
    check_text_size(data, len(data))
    _check_quotes(data, separator or "\t;|,")
    finder = Finder(data, separator or _separator(data), reading)
    names, run = find_table(finder)
    check_size(run.count, finder.width)
    width = max(finder.width, len(names))
    table = _parse_run(finder, run, width).rename_columns([*names, *[""] * width][:width])
    return table.replace_schema_metadata({"separator": finder.separator})
