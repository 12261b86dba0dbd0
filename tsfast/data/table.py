"""Finds the table in a text: the longest run of rows of matching types, and its header."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tsfast.data.dates import DATE, MARKED_YEAR, TIME
from tsfast.data.layouts import are_years
from tsfast.data.numbers import NUMBER, missing_texts
from tsfast.data.options import Reading, counted
from tsfast.data.series import DataError

_DATE = re.compile(f"{DATE}|{TIME}", re.I)
_NUMBER = re.compile(rf"{NUMBER}|{MARKED_YEAR}|\d+[.,]\d+(?-i:[kKMBT])", re.I)  # 3M may be a name
_UNIT = re.compile(r"(?i)[\[(].*|.*[%°/].*|(yy|dd|deg).*|units?|\d+[a-z]|[kmg]?(wh?|pa|m|g)|hpa")
_TIME_NAME = re.compile(r"dat[eu]|time|^#?(y|day|week|month|quarter|period|ds$)", re.I)
_NINES = bytes.maketrans(b"012345678", b"9" * 9)


class Row(NamedTuple):
    line: int  # from 1
    start: int
    text: bytes

    def cells(self, separator: str) -> list[str]:
        text = self.text.decode().strip(" \r\n")
        found = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
        return [cell.strip() for cell in found]


def rows_of(data: bytes, separator: str) -> Iterator[Row]:
    """Those that are not blank. A quoted cell may span lines."""
    lines, number, blank = io.BytesIO(data), 1, b" \t\r\n" + separator.encode()
    for text in lines:
        start = lines.tell() - len(text)
        if is_open := b'"' in text and text.count(b'"') % 2:
            rest = map(bytes.decode, itertools.chain([text], lines))
            next(csv.reader(rest, delimiter=separator, skipinitialspace=True))
            text = data[start : lines.tell()]
        if text.strip(blank):
            yield Row(number, start, text)
        number += text.count(b"\n") if is_open else 1


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell))


@dataclass
class Run:
    """Rows of values, as spans of the text, and the other rows above and below them."""

    above: list[Row]
    first: Row
    last: Row
    count: int = 0
    spans: list[list[int]] = field(default_factory=list)
    remarks: list[Row] = field(default_factory=list)

    def add(self, row: Row) -> None:
        if not self.spans or self.spans[-1][1] != row.start:
            self.spans.append([row.start, row.start])
        self.spans[-1][1], self.last, self.count = row.start + len(row.text), row, self.count + 1


class Finder:
    """It learns from rows all over the text which columns hold values. The first is the anchor."""

    def __init__(self, data: bytes, separator: str, reading: Reading) -> None:
        self.data, self.separator, self.reading = data, separator, reading
        self.missing = missing_texts(reading)
        gap = 1 if reading.header_row else data.count(b"\n") // 150 + 1
        rows = itertools.islice(self._rows(), 0, 30 if reading.header_row else None, gap)
        sample = [row for row in map(self.cells, rows) if any(map(is_value, row))]
        if not sample:
            raise DataError("it is too short, or has no numbers: no row of values was found")
        self.width = Counter(map(len, sample[::-1])).most_common(1)[0][0]
        self.sample = [row for row in sample if len(row) == self.width]
        turned = zip(*self.sample, strict=True)
        columns = [[x for x in cells if x.casefold() not in self.missing] for cells in turned]
        shares = [sum(map(is_value, cells[-20:])) / max(1, len(cells[-20:])) for cells in columns]
        self.valued = [i for i, share in enumerate(shares) if share >= min(0.5, max(shares))]
        anchors = columns[self.valued[0]]
        self.is_dated = 2 * sum(not _NUMBER.fullmatch(x) for x in anchors) > len(anchors)

    def _rows(self) -> Iterator[Row]:
        header = self.reading.header_row or 0
        return (row for row in rows_of(self.data, self.separator) if row.line > header)

    def cells(self, row: Row) -> list[str]:
        return row.cells(self.separator)

    def _values(self, cells: list[str]) -> list[str]:
        return [cells[i] for i in self.valued if i < len(cells)]

    def _fits(self, cells: list[str]) -> bool:
        known = [cell for cell in self._values(cells) if cell.casefold() not in self.missing]
        if not known:
            return all(cell.casefold() in self.missing for cell in cells)
        if cells[self.valued[0]].casefold() in self.missing:
            return 2 * sum(map(is_value, known)) > len(known)
        return bool((_DATE if self.is_dated else _NUMBER).fullmatch(known[0]))

    def _is_mistyped(self, row: Row) -> bool:
        """Whether it is a row of values but for a slip in the first, and so no header."""
        cells = self.cells(row)
        first, *rest = self._values(cells) if len(cells) == self.width else [""]
        is_near = re.search(r"\d[-.,/]\d|\b\d{3}", first) and not is_value(first)
        is_record = bool(is_near and rest and all(map(is_value, rest)))
        return is_record and "checked" not in self.reading.found

    def _is_new_table(self, run: Run, between: list[Row], row: Row) -> bool:
        """After a break: another header, times of another kind, or the first time again."""
        if not between and self.data[run.spans[-1][1] : row.start].count(b"\n") == 0:
            return False
        before, now = ([*self.cells(x), ""][self.valued[0] :][:1] for x in (run.last, row))
        lengths = [len(x) for x in (*before, *now) if x.isdecimal() and len(x) >= 4]
        if len(lengths) == 2 and max(lengths) - min(lengths) >= 2:
            return True
        texts = [x for x in map(self.cells, between) if not any(map(is_value, x[1:]))]
        headers = [x for x in texts if 2 * sum(map(bool, x)) > max(3, self.width)]
        is_other = any(x not in map(self.cells, run.above) for x in headers[-1:])
        pairs = enumerate(zip(self.cells(row), self.cells(run.first), strict=False))
        restarts = all(a == b for i, (a, b) in pairs if i not in self.valued[1:])
        return is_other or (bool(texts) and restarts)

    def runs(self) -> tuple[list[Run], list[Row]]:
        """All runs, and the rows below them. Rows that differ only in digits are judged once."""
        runs: list[Run] = []
        between: list[Row] = []
        fitting, mark, anchor = set(), self.separator.encode(), self.valued[0]
        for row in self._rows():
            parts = row.text.split(mark, anchor + 1)[: anchor + 1]
            shape = mark.join(parts).translate(_NINES), row.text.count(mark)
            if shape not in fitting:
                if not self._fits(cells := self.cells(row)):
                    between.append(row)
                    continue
                is_anchored = anchor < len(cells) and is_value(cells[anchor])
                if is_anchored and parts[-1].strip(b' "\r\n') == cells[anchor].encode():
                    fitting.add(shape)
            if not runs and len(between) > 1 and self._is_mistyped(between[-1]):
                runs.append(Run(between[:-1], between[-1], row))
                runs[0].add(between[-1])
                between = []
            if not runs or self._is_new_table(runs[-1], between, row):
                runs.append(Run(between, row, row))
            else:
                for other in between:  # one with values stays, so that an error can name it
                    cells = self.cells(other)
                    is_header = cells in map(self.cells, runs[-1].above)
                    if any(map(is_value, self._values(cells))) and not is_header:
                        runs[-1].add(other)
                    else:
                        runs[-1].remarks.append(other)
            runs[-1].add(row)
            between = []
        return runs, between

    def names(self, above: list[Row]) -> list[str] | None:
        """From the rows just above the values that are as wide as those, and are no record."""
        for cells in map(self.cells, above[::-1] if self.reading.needed else ()):
            if set(self.reading.needed) <= set(cells) and len(cells) == self.width:
                return cells
        later = self.sample[len(self.sample) // 2 :]
        used = max(i for row in later for i, cell in enumerate(row) if cell) + 1
        fewest, block = min(self.width, max(2, len(self.valued) // 2 + 1)), list[list[str]]()
        for cells in map(self.cells, above[::-1]):
            cells = cells[1:] if cells[0] == "#" and self.separator == " " else cells
            is_full = sum(map(bool, cells)) + (not cells[0]) >= fewest
            is_record = any(cells[used:]) or any(map(is_value, cells[1:]))
            if any(sum(map(bool, x)) >= used - 1 for x in block) and (is_record or not is_full):
                break
            block[:0] = [cells] * (is_full and not (is_record and is_value(cells[0])))
        return _names_in(block, self.cells(above[-1]), self.reading) if block else None


def _spread(rows: list[list[str]], across_groups: bool) -> list[list[str]]:
    """Above the last row, a merged cell also names the columns that follow within its group."""
    levels: list[list[str]] = []
    for row in rows:
        cells = row[1:]
        for i in range(1, len(cells)):
            is_in_group = row is not rows[-1] and all(x[i : i + 1] == x[i - 1 : i] for x in levels)
            cells[i] = cells[i] or (cells[i - 1] if is_in_group or across_groups else "")
        levels.append(cells)
    return levels


def _names_in(block: list[list[str]], last: list[str], reading: Reading) -> list[str]:
    """Those of a row that tells the columns apart and holds no units, or else all levels joined."""
    plain = [
        x for x in block if 2 * sum(bool(_UNIT.fullmatch(c)) for c in x) <= sum(map(bool, x))
    ] or block[:1]
    width = max(i for row in block for i, cell in enumerate(row) if cell)
    distinct = [x for x in plain if len(set(x[1:]) - {""}) >= width]
    timed = [x for x in distinct if _TIME_NAME.search(x[0])]
    if distinct or len(plain) == 1:
        names = (timed or ([x for x in distinct if x[0]] or distinct or plain)[::-1])[0]
    else:
        levels = _spread(plain, reading.found.get("names_cross_groups", False))
        levels = [level for level in levels if len(set(level)) > 1] or levels[:1]
        first = next((x[0] for x in plain[::-1] if x[0]), "")
        names = [first, *("/".join(filter(None, parts)) for parts in zip(*levels, strict=False))]
    names_the_index = len(block) > 1 and not any(last[1:])  # as pandas writes several levels
    return [last[0] if names_the_index else names[0], *names[1:]]


def _is_numeric_header(first: list[str], body: list[list[str]]) -> bool:
    """Whether a row holds sensor ids or column numbers, unlike the values below it."""
    names = first[1:] if len(first) > 1 and not first[0] else first
    if not body or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    if not any(cell.isdecimal() for row in body for cell in row[-len(names) :]):
        return len(body) >= 8
    counting = [int(name) - int(names[0]) for name in names] == list(range(len(names)))
    longest = max(len(re.split(r"[.,]", cell)[0]) for row in body for cell in row)
    return (counting and len(names) > 3) or min(map(len, names)) > longest + 1


def _is_row_of_years(cells: list[str], body: list[list[str]], fewest: int) -> bool:
    years = [*filter(is_value, cells)]
    is_even = len(years) > 3 and are_years(years, evenly=True)
    is_unlike = not any(are_years([cell]) for row in body for cell in row[-len(years) :][:9])
    return len(years) >= fewest and are_years(years) and (is_even or is_unlike)


def _check_kept(finder: Finder, run: Run, runs: list[Run], below: list[Row]) -> None:
    """Most rows of values must be in the table that is read."""
    unfit = map(finder.cells, [*below, *(row for x in runs for row in x.above)])
    lost = sum(len(cells) == finder.width and is_value(cells[-1]) for cells in unfit)
    if (lost := lost + sum(x.count for x in runs) - run.count) > run.count + 1:
        advice = f", or pass --header-row {run.above[-1].line} to read it" if run.above else ""
        raise DataError(
            f"its longest table, at line {run.first.line}, leaves out {lost:,} of its "
            f"{lost + run.count:,} rows of values: make the rows alike{advice}"
        )


def find_table(finder: Finder) -> tuple[list[str], Run]:
    """The names, which may be none, and the rows."""
    reading, (runs, below) = finder.reading, finder.runs()
    if not any(run.count > bool(reading.header and not run.above) for run in runs):
        raise DataError("it is too short: it has no rows of values")
    run = runs[0] if reading.header_row else max(runs, key=lambda run: run.count)
    names = None if reading.header is False else finder.names(run.above)
    if reading.header_row:
        given = [x for x in rows_of(finder.data, finder.separator) if x.line == reading.header_row]
        if not given:
            raise DataError(f"--header-row names line {reading.header_row}, which is blank")
        names = finder.cells(given[0])
    elif reading.header is not False:
        first = finder.cells(run.first)
        body = [x for x in finder.sample if x != first]
        is_header = names is None and (reading.header or _is_numeric_header(first, body))
        is_turned = _is_row_of_years(first, body, 3 if names else 2)
        if is_header or (is_turned and reading.found.get("times_across", True)):
            names, run.spans[0][0] = first, run.first.start + len(run.first.text)
            if not reading.header:
                reading.note("took the first row, all integers, as names; --no-header keeps it")
    if not (reading.header_row or reading.found.get("checked")):
        _check_kept(finder, run, runs, below)
    if len(run.above) > bool(names) or (run.above and reading.header_row):
        reading.note("skipped a title, metadata or units above the values; see --header-row")
    if others := [str(other.first.line) for other in runs if other is not run]:
        where = f"the table at line {run.first.line}, and not those at {', '.join(others[:5])}"
        reading.note(f"read {where}; --header-row picks another")
    if texts := run.remarks + (below if run is runs[-1] else []):
        example = next(filter(None, finder.cells(texts[0])), "")
        reading.note(f"skipped {counted(len(texts), 'row')} of text, such as {example!r}")
    return names or [], run
