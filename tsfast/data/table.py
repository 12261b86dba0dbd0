"""Finds the table in a text: the longest run of rows of matching types, and its header.

Rows are passed by number. Only a few are split into cells, since Arrow parses the table itself.
"""

import bisect
import csv
import functools
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tsfast.data.cells import NUMBER
from tsfast.data.dates import DATE, MARKED_YEAR, TIME
from tsfast.data.layouts import are_packed_dates, are_years
from tsfast.data.options import DataError, Reading, counted

Cells = list[str]

_DATE = re.compile(f"{DATE}|{TIME}", re.I)
_NUMBER = re.compile(rf"{NUMBER}|{MARKED_YEAR}|\d+[.,]\d+(?-i:[kKMBT])", re.I)  # 3M may be a name
_UNIT = re.compile(r"(?i)[\[(].*|.*[%°/].*|(yy|dd|deg).*|units?|\d+[a-z]|[kmg]?(wh?|pa|m|g)|hpa")
_TIME_NAME = re.compile(r"dat[eu]|time|^#?(y|day|week|month|quarter|period|ds$)", re.I)
_ONES = bytes.maketrans(b"0123456789", b"1" * 10)


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


def _row_ends(data: bytes, separator: str) -> Iterator[int]:
    """Each row's end offset. A quoted cell may span lines, but must not swallow rows of values."""
    for text in (lines := io.BytesIO(data)):
        if b'"' in text and text.count(b'"') % 2:
            start, rest = lines.tell(), map(bytes.decode, itertools.chain([text], lines))
            try:
                rows = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
                later = [x.split(separator) for cell in next(rows) for x in cell.splitlines()[1:3]]
                is_open = any(is_value(x.strip()) for row in later if row[1:] for x in row[:2])
            except csv.Error as error:
                is_open = lines.tell() > start or "end of data" in str(error)
            if is_open:
                line = data.count(b"\n", 0, start - 1) + 1
                raise DataError(f"line {line} opens a quote that it does not close: remove it")
        yield lines.tell()


class Run(NamedTuple):
    """Rows of values, the other rows above them, and those among and below them."""

    above: list[int]
    rows: list[int]
    remarks: list[int]


class Finder:
    """Learns from sampled rows which columns hold values. The first of those is the "anchor"."""

    def __init__(self, data: bytes, separator: str, reading: Reading) -> None:
        self.data, self.separator, self.reading = data, separator, reading
        self.starts, self.missing = [0, *_row_ends(data, separator)], reading.missing_texts
        rows = range(len(self.starts) - 1)
        self.rows = rows[bisect.bisect(rows, reading.header_row or 0, key=self.line) :]
        some = self.rows[:30] if reading.header_row else rows[:: len(rows) // 150 + 1]
        sample = [row for row in map(self.cells, some) if any(map(is_value, row))]
        if not sample:
            raise DataError("it is too short, or has no numbers: no row of values was found")
        self.width = statistics.mode(map(len, sample[::-1]))
        self.sample = [row for row in sample if len(row) == self.width]
        columns = [self._known(cells) for cells in zip(*self.sample, strict=True)]
        shares = [sum(map(is_value, cells[-20:])) / max(1, len(cells[-20:])) for cells in columns]
        self.valued = [i for i, share in enumerate(shares) if share >= min(0.5, max(shares))]
        anchors = columns[self.valued[0]]
        is_dated = 2 * sum(not _NUMBER.fullmatch(x) for x in anchors) > len(anchors)
        self._is_anchor = functools.cache((_DATE if is_dated else _NUMBER).fullmatch)

    def text(self, row: int) -> bytes:
        return self.data[self.starts[row] : self.starts[row + 1]]

    def cells(self, row: int) -> Cells:
        text = self.text(row).decode().strip(" \r\n")
        rows = csv.reader([text], delimiter=self.separator, skipinitialspace=True)
        return [cell.strip() for cell in next(rows, [])]

    def line(self, row: int) -> int:
        return self.data.count(b"\n", 0, self.starts[row]) + 1

    def _known(self, cells: Iterable[str]) -> Cells:
        return [cell for cell in cells if cell.casefold() not in self.missing]

    def _values(self, cells: Cells) -> Cells:
        return self._known(cells[i] for i in self.valued if i < len(cells))

    def _fits(self, cells: Cells, is_first: bool) -> bool:
        """Whether a row holds values. A first row may have a typo, or it would become the names."""
        if not (known := self._values(cells)):
            return not self._known(cells)
        if cells[self.valued[0]].casefold() in self.missing:
            return 2 * sum(map(is_value, known)) > len(known)
        is_near = re.search(r"\d[-.,/]\d|\b\d{3}", known[0]) and not is_value(known[0])
        is_record = len(cells) == self.width and known[1:] and all(map(is_value, known[1:]))
        return bool(self._is_anchor(known[0]) or (is_first and is_near and is_record))

    def _is_new(self, run: Run, between: list[int], row: int) -> bool:
        """Whether a table starts after a break: another header, kind of time, or first time."""
        first, last, cells = map(self.cells, (run.rows[0], run.rows[-1], row))
        times = [x for cells in (last, cells) for x in cells[self.valued[0] :][:1] if x.isdecimal()]
        if len(times) == 2 and min(map(len, times)) >= 4 and abs(len(times[0]) - len(times[1])) > 1:
            return True
        texts = [x for x in map(self.cells, between) if not any(map(is_value, x[1:]))]
        headers = [x for x in texts if 2 * sum(map(bool, x)) > max(3, self.width)]
        is_other = any(x not in map(self.cells, run.above) for x in headers[-1:])
        pairs = enumerate(zip(cells, first, strict=False))
        restarts = all(a == b for i, (a, b) in pairs if i not in self.valued[1:])
        return is_other or (bool(texts) and restarts)

    def runs(self) -> list[Run]:
        runs: list[Run] = []
        between: list[int] = []
        mark, anchor = self.separator.encode(), self.valued[0]
        for row in self.rows:
            # The quick test: anchors that differ only in their digits are judged once.
            shape = b"".join(self.text(row).split(mark, anchor + 1)[anchor : anchor + 1])
            if not self._is_anchor(shape.translate(_ONES).strip(b' "\r\n').decode()):
                if not self.text(row).strip(b" \t\r\n" + mark):
                    continue
                is_first = bool(between and not runs and not self.reading.is_earlier)
                if not self._fits(self.cells(row), is_first):
                    between.append(row)
                    continue
            if not runs or (row > runs[-1].rows[-1] + 1 and self._is_new(runs[-1], between, row)):
                runs.append(Run(between, [], []))
            else:
                for other in between:  # one with values stays, so that an error can name it
                    cells, run = self.cells(other), runs[-1]
                    is_text = not any(map(is_value, self._values(cells)))
                    is_remark = is_text or cells in map(self.cells, run.above)
                    (run.remarks if is_remark else run.rows).append(other)
            runs[-1].rows.append(row)
            between = []
        if not any(len(run.rows) > bool(self.reading.header and not run.above) for run in runs):
            raise DataError("it is too short: it has no rows of values")
        runs[-1].remarks.extend(between)
        return runs

    def names(self, above: list[Cells]) -> Cells | None:
        """The column names, from the nearest rows above the values that look like a header."""
        for cells in above[::-1] if self.reading.needed else ():
            if set(self.reading.needed) <= set(cells) and len(cells) == self.width:
                return cells
        later = self.sample[len(self.sample) // 2 :]
        used = max(i for row in later for i, cell in enumerate(row) if cell) + 1
        fewest, block = min(self.width, max(2, len(self.valued) // 2 + 1)), list[Cells]()
        for cells in above[::-1]:
            cells = cells[1:] if cells[0] == "#" and self.separator == " " else cells
            is_full = sum(map(bool, cells)) + (not cells[0]) >= fewest
            is_record = any(cells[used:]) or any(map(is_value, cells[1:]))
            if any(sum(map(bool, x)) >= used - 1 for x in block) and (is_record or not is_full):
                break
            block[:0] = [cells] * (is_full and not (is_record and is_value(cells[0])))
        return _names_in(block, above[-1], self.reading) if block else None


def _spread(rows: list[Cells], across_groups: bool) -> list[Cells]:
    """Above the last row, a merged cell also names the columns that follow within its group."""
    levels = [row[1:] for row in rows]
    for depth, cells in enumerate(levels if across_groups else levels[:-1]):
        for i in range(1, len(cells)):
            if across_groups or all(x[i : i + 1] == x[i - 1 : i] for x in levels[:depth]):
                cells[i] = cells[i] or cells[i - 1]
    return levels


def _names_in(block: list[Cells], last: Cells, reading: Reading) -> Cells:
    """The header row that tells the columns apart and holds no units, or else all rows joined."""
    plain = [
        x for x in block if 2 * sum(bool(_UNIT.fullmatch(c)) for c in x) <= sum(map(bool, x))
    ] or block[:1]
    width = max(i for row in block for i, cell in enumerate(row) if cell)
    distinct = [x for x in plain if len(set(x[1:]) - {""}) >= width]
    timed = [x for x in distinct if _TIME_NAME.search(x[0])]
    if distinct or len(plain) == 1:
        names = (timed or ([x for x in distinct if x[0]] or distinct or plain)[::-1])[0]
    else:
        levels = _spread(plain, reading.is_earlier)
        levels = [level for level in levels if len(set(level)) > 1] or levels[:1]
        first = next((x[0] for x in plain[::-1] if x[0]), "")
        names = [first, *("/".join(filter(None, parts)) for parts in zip(*levels, strict=False))]
    names_the_index = len(block) > 1 and not any(last[1:])  # as pandas writes several levels
    return [last[0] if names_the_index else names[0], *names[1:]]


def _is_numeric_header(first: Cells, body: list[Cells]) -> bool:
    """Whether a row holds sensor ids or column numbers, unlike the values below it."""
    names = first[1:] if len(first) > 1 and not first[0] else first
    if not body or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    if not any(cell.isdecimal() for row in body for cell in row[-len(names) :]):
        return len(body) >= 8
    counting = [int(name) - int(names[0]) for name in names] == list(range(len(names)))
    longest = max(len(re.split(r"[.,]", cell)[0]) for row in body for cell in row)
    return (counting and len(names) > 3) or min(map(len, names)) > longest + 1


def _is_row_of_years(cells: Cells, body: list[Cells], fewest: int) -> bool:
    years = [*filter(is_value, cells)]
    is_even = len(years) > 3 and are_years(years, evenly=True)
    is_unlike = not any(are_years([cell]) for row in body for cell in row[-len(years) :][:9])
    return len(years) >= fewest and are_years(years) and (is_even or is_unlike)


def find_table(finder: Finder) -> tuple[Cells, list[int]]:
    """The column names, empty if there is no header, and the numbers of the table's rows."""
    reading, runs = finder.reading, finder.runs()
    above, rows, remarks = runs[0] if reading.header_row else max(runs, key=lambda x: len(x.rows))
    names = None if reading.header is False else finder.names([*map(finder.cells, above)])
    if reading.header_row:
        if not any(names := finder.cells(finder.rows[0] - 1)):
            raise DataError(f"--header-row names line {reading.header_row}, which is blank")
    elif reading.header is not False:
        first = finder.cells(rows[0])
        body = [x for x in finder.sample if x != first]
        is_header = names is None and (reading.header or _is_numeric_header(first, body))
        may_turn = finder.valued[0] > 0 or finder.width > len(rows)  # named rows, or few of them
        is_header = is_header or are_packed_dates([*filter(is_value, first)], reading, may_turn)
        if is_header or (not reading.is_earlier and _is_row_of_years(first, body, 2 + bool(names))):
            names, rows = first, rows[1:]
            if not reading.header:
                reading.note("took the first row, all integers, as names; --no-header keeps it")
    others = [run.rows for run in runs if run.rows[-1] not in rows[-1:]]
    unfit = map(finder.cells, (row for run in runs for row in run.above + run.remarks))
    lost = sum(map(len, others)) + sum(len(x) == finder.width and is_value(x[-1]) for x in unfit)
    if lost > len(rows) + 1 and not (reading.header_row or reading.is_earlier):
        advice = f", or pass --header-row {finder.line(above[-1])} to read it" if above else ""
        raise DataError(f"its longest table leaves out {lost:,} rows: make the rows alike{advice}")
    if len(above) > bool(names) or (above and reading.header_row):
        reading.note("skipped a title, metadata or units above the values; see --header-row")
    if others:
        lines = ", ".join(str(finder.line(other[0])) for other in others[:5])
        reading.note(f"skipped further tables, at line {lines}; --header-row picks another")
    if remarks:
        example = next(filter(None, finder.cells(remarks[0])), "")
        reading.note(f"skipped {counted(len(remarks), 'row')} of text, such as {example!r}")
    return names or [], rows
