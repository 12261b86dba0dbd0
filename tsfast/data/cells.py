"""What cells hold: texts, numbers as people spell them, and stand-ins for a missing value."""

import contextlib
import functools
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.options import MISSING, DataError, Reading, counted, flag, listed

_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0", "wahr": "1", "falsch": "0"}
_FILLER = "[ \u00a0\u202f\u2009'’_$€£¥%]"
_DIGITS = f"(?:[-+−(]|{_FILLER})*[.,]?[0-9](?:[0-9.,]|{_FILLER})*(?:e[-+]?[0-9]+)?[-)]?"
NUMBER = "|".join([_DIGITS, *_FLAGS])
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?$"
_POWERS = {"[kK]": 3, "M": 6, "B": 9, "T": 12}
_SENTINELS = r"-99|-200|-32768|-9+\.99+|-?9{2,}\.9+|-?9{3,}|-[678]999|-8{3,}|-?32767|65535"
_SENTINELS += r"|.*e\+([3-9]\d|\d{3})"
_OTHER = {".": ",", ",": "."}


def share_of(pattern: str, cells: list[str]) -> float:
    sample = cells[:: len(cells) // 200 + 1]
    return sum(bool(re.fullmatch(pattern, c.strip(), re.I)) for c in sample) / max(1, len(sample))


def labels(cells: pa.ChunkedArray) -> np.ndarray:
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null("")).to_numpy()


class Column:
    """A named column of text, numbers or timestamps."""

    def __init__(self, name: str, cells: pa.ChunkedArray, reading: Reading) -> None:
        self.name, self.cells, self.reading = name, cells, reading
        self.is_text, self.is_stamp = cells.type == pa.string(), pa.types.is_timestamp(cells.type)
        self._start = cells[:0]  # the first cells, if they are text that Arrow cannot convert
        try:
            cells[:256].cast(pa.float64() if self.is_text else cells.type)
        except pa.ArrowInvalid:
            self._start = cells[:256]

    def __str__(self) -> str:
        return self.name

    def is_named(self, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, self.name.casefold()))

    def looks_like(self, pattern: str) -> bool:
        cells = [cell.strip() for cell in self._start[:100].to_pylist()]
        return share_of(pattern, [cell for cell in cells if cell.casefold() not in MISSING]) > 0.7

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers, judged by a sample of those that are not missing."""
        for part in (self._start, self.cells) if len(self._start) else ():
            cells = _tidied(part, self.reading)
            cells = cells.filter(pc.invert(pc.is_in(cells, pa.array(self.reading.missing_texts))))
            if len(cells):
                return pc.mean(pc.match_substring_regex(cells, f"^(?:{NUMBER})$")).as_py() >= 0.5
        return not self.is_stamp

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """Parsed without regard to other columns, so an ambiguous decimal mark is a point."""
        return _parse(self, self.reading.decimal or _evidence(self) or ".")


def _any(text: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _evidence(column: Column) -> str | None:
    """The decimal mark that a column shows. "1,234" alone shows none."""
    for part in (column.cells[:256], column.cells) if column.is_text else ():
        for mark, other in _OTHER.items():
            never_groups = rf"[{mark}](\d{{1,2}}|\d{{4,}})(\D|$)|(^|[^\d.,])(0|\d{{4,}})[{mark}]\d"
            after_groups = rf"\d[{other} '’]\d{{3}}[{mark}]\d|[{other}]\d{{3}}[{other}]"
            if _any(part, f"{never_groups}|{after_groups}"):
                return mark
    return None


def _usual_mark(column: Column, separator: str) -> str:
    """The decimal mark that usually goes with the separator. Raises if that is only a guess."""
    usual, text, reading = "," if separator == ";" else ".", column.cells, column.reading
    doubtful = r",\d" if reading.is_earlier else r"[.,]\d"
    marked = text.filter(pc.match_substring_regex(text, doubtful)) if column.is_text else []
    if not len(marked):
        return "."
    if "," in (example := marked[0].as_py()) and separator == ",":
        reading.note(f"read the comma in {example!r} as thousands; --decimal , reads decimals")
    # Where all fractions have three digits, a whole number would be written 999.000.
    elif usual not in example or _any(text, r"^\s*-?\d{1,3}\s*$"):
        raise DataError(
            f"{example!r} in column {column.name!r} is ambiguous, as its mark may set off decimals "
            "or thousands: pass --decimal . or --decimal , for the decimal mark"
        )
    return usual


def _tidied(text: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray:
    """In lower case, and with a suffix such as the K of 63.63K as an exponent."""
    text = pc.utf8_trim_whitespace(text)
    if not reading.is_earlier and _any(text, r"\d[kKMBT]$"):
        for suffix, power in _POWERS.items():
            text = pc.replace_substring_regex(text, rf"^([^a-zA-Z]*\d){suffix}$", rf"\1e{power}")
    return pc.utf8_lower(text)


def _parse(column: Column, mark: str) -> np.ndarray:
    """float64, with NaN where a cell is missing."""
    with contextlib.suppress(pa.ArrowInvalid):
        if mark == "." or not column.is_text:
            return np.asarray(column.cells.cast("f8") if column.is_text else column.cells, float)
    cells = _tidied(pc.utf8_normalize(column.cells, "NFKC"), column.reading)
    absent = np.asarray(pc.is_in(cells, pa.array(column.reading.missing_texts)))
    flags = pa.array(_FLAGS.values()).take(pc.index_in(cells, pa.array(_FLAGS.keys())))
    cells, group = pc.coalesce(flags, cells), f"[{_OTHER[mark]}]"
    bad_groups = rf"{group}(\d{{0,2}}([^\d.,]|$)|\d{{4}})|[{mark}].*{group}"
    misplaced = pc.match_substring_regex(cells, bad_groups)
    plainer = {f"{_FILLER}|{group}": "", r"^[−(](.*?)\)?$|^(.+)-$": r"-\1\2", ",": "."}
    for pattern, replacement in plainer.items():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    valid = np.asarray(pc.match_substring_regex(cells, _PLAIN)) & ~np.asarray(misplaced)
    if len(wrong := np.flatnonzero(~valid & ~absent)):
        cell = column.cells[int(wrong[0])].as_py()
        raise DataError(
            f"{cell!r} in column {column.name!r}, row {wrong[0] + 1} of the values, is not a "
            f"number with {mark!r} for decimals: correct it, or pass {flag('missing', cell)}"
        )
    return pc.if_else(valid & ~absent, cells, "nan").cast(pa.float64()).to_numpy()


def parse_numbers(columns: list[Column], separator: str, reading: Reading) -> dict[str, np.ndarray]:
    """Parses each column with its own decimal mark, or else the file's, or else the usual one."""
    own = {column: reading.decimal or _evidence(column) for column in columns}
    shown = set(own.values()) - {None}
    common = shown.pop() if len(shown) == 1 else None if shown else reading.found.get("decimal")
    reading.found.update({"decimal": common} if common else {})
    return {x.name: _parse(x, own[x] or common or _usual_mark(x, separator)) for x in columns}


def _is_exception(value: float, values: np.ndarray) -> bool:
    """Whether a value is rare in its column, and is not the highest of a few prices."""
    others = values[(values != value) & ~np.isnan(values)]
    is_price = 0 < value < 10 * others.max(initial=0) and len(np.unique(others)) < 10
    return not is_price and int(np.sum(values == value)) <= max(2, len(others) / 9)


def blank_sentinels(columns: dict[str, np.ndarray], reading: Reading) -> None:
    """Sets to NaN what is infinite, declared missing, or a usual sentinel far beyond all else."""
    declared = [float(v) for v in reading.missing if _any(pa.array([str(v).lower()]), _PLAIN)]
    usual = re.compile(reading.found.get("usual_sentinels", _SENTINELS))
    suspects: dict[float, list[str]] = {}
    for name, values in columns.items():
        if (blank := np.isinf(values) | np.isin(values, declared)).any():
            columns[name] = values = np.where(blank, np.nan, values)
        for x in sorted({np.fmin.reduce(values), np.fmax.reduce(values)}):
            if usual.fullmatch(f"{x:.7g}") and ((values / x > 0.5) == (values == x)).all():
                suspects.setdefault(float(x), []).append(name)
    for value, names in suspects.items():
        cells = counted(sum(np.count_nonzero(columns[name] == value) for name in names), "cell")
        said = f"{value:g} looks like a sentinel, in {cells} of {listed(names)}"
        if reading.keep_sentinels:
            reading.note(f"{said}, and was kept")
            continue
        known, text = reading.found.get("sentinels", []), f"{value:.7g}"
        if not any(re.fullmatch(x, text) for x in known):
            if not any(_is_exception(value, columns[name]) for name in names):
                missing = flag("missing", repr(value).removesuffix(".0"))
                raise DataError(f"{said}: pass {missing} if it is one, or else --keep-sentinels")
            reading.found["sentinels"] = [*known, re.escape(text)]
        columns.update({n: np.where(columns[n] == value, np.nan, columns[n]) for n in names})
        reading.note(f"{said}, and was read as missing; --keep-sentinels keeps it")
