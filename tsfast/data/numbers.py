"""Numbers as people and spreadsheets spell them, and values that stand for a missing one."""

import contextlib
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.options import Reading, counted, flag, listed
from tsfast.data.series import DataError

MISSING = {
    "", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null",
    "none", "<na>", "\\n", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#ref!", "#num!",
    "#name?",
}  # fmt: skip
_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0", "wahr": "1", "falsch": "0"}
_FILLER = "[ \u00a0\u202f\u2009'’_$€£¥%]"
_DIGITS = f"(?:[-+−(]|{_FILLER})*[.,]?[0-9](?:[0-9.,]|{_FILLER})*(?:e[-+]?[0-9]+)?[-)]?"
NUMBER = "|".join([_DIGITS, *_FLAGS])
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?$"
_POWERS = {"[kK]": 3, "M": 6, "B": 9, "T": 12}
_SENTINELS = r"-99|-200|-32768|-9+\.99+|-?9{2,}\.9+|-?9{3,}|-[678]999|-8{3,}|-?32767|65535"
_SENTINELS += r"|.*e\+([3-9]\d|\d{3})"
_OTHER = {".": ",", ",": "."}


def missing_texts(reading: Reading) -> set[str]:
    given = [str(text).strip() for text in reading.missing]
    normal = [unicodedata.normalize("NFKC", text).lower() for text in given]
    return MISSING | {*normal, *map(str.casefold, given)}


def _any(text: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _evidence(text: pa.ChunkedArray) -> str | None:
    """The decimal mark that a column shows. "1,234" alone shows none."""
    for part in (text[:256], text):
        for mark, other in _OTHER.items():
            never_groups = rf"[{mark}](\d{{1,2}}|\d{{4,}})(\D|$)|(^|[^\d.,])(0|\d{{4,}})[{mark}]\d"
            after_groups = rf"\d[{other} '’]\d{{3}}[{mark}]\d|[{other}]\d{{3}}[{other}]"
            if _any(part, f"{never_groups}|{after_groups}"):
                return mark
    return None


def _decimal_marks(
    columns: dict[str, pa.ChunkedArray], separator: str, reading: Reading
) -> dict[str, str]:
    """Each column's own mark, or else the file's, or else the usual one for its separator."""
    if reading.decimal:
        return dict.fromkeys(columns, reading.decimal)
    own = {name: _evidence(text) for name, text in columns.items()}
    shown = set(own.values()) - {None}
    common = shown.pop() if len(shown) == 1 else None if shown else reading.found.get("decimal")
    usual = "," if separator == ";" else "."
    for name in [name for name in columns if not (own[name] or common)]:
        doubtful = reading.found.get("doubtful_marks", ".,")
        marked = columns[name].filter(pc.match_substring_regex(columns[name], rf"[{doubtful}]\d"))
        if not len(marked):
            continue
        example, own[name] = marked[0].as_py(), usual
        if "," in example and separator == ",":
            reading.note(f"read the comma in {example!r} as thousands; --decimal , reads decimals")
        # Where all fractions have three digits, a whole number would be written 999.000.
        elif usual not in example or _any(columns[name], r"^\s*-?\d{1,3}\s*$"):
            raise DataError(
                f"{example!r} in column {name!r} is ambiguous, as its mark may set off decimals or "
                "thousands: pass --decimal . or --decimal , for the decimal mark"
            )
    if common:
        reading.found["decimal"] = common
    return {name: mark or common or "." for name, mark in own.items()}


def _tidied(text: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray:
    """In lower case, and with a suffix such as the K of 63.63K as an exponent."""
    text = pc.utf8_trim_whitespace(text)
    if reading.found.get("suffixes", True) and _any(text, r"\d[kKMBT]$"):
        for suffix, power in _POWERS.items():
            text = pc.replace_substring_regex(text, rf"^([^a-zA-Z]*\d){suffix}$", rf"\1e{power}")
    return pc.utf8_lower(text)


def _parse(name: str, text: pa.ChunkedArray, mark: str, reading: Reading) -> np.ndarray:
    if mark == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64()).to_numpy()
    cells = _tidied(pc.utf8_normalize(text, "NFKC"), reading)
    absent = np.asarray(pc.is_in(cells, pa.array(missing_texts(reading))))
    flags = pa.array(_FLAGS.values()).take(pc.index_in(cells, pa.array(_FLAGS.keys())))
    cells, group = pc.coalesce(flags, cells), f"[{_OTHER[mark]}]"
    bad_groups = rf"{group}(\d{{0,2}}([^\d.,]|$)|\d{{4}})|[{mark}].*{group}"
    misplaced = pc.match_substring_regex(cells, bad_groups)
    plainer = {f"{_FILLER}|{group}": "", r"^[−(](.*?)\)?$|^(.+)-$": r"-\1\2", ",": "."}
    for pattern, replacement in plainer.items():
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    valid = np.asarray(pc.match_substring_regex(cells, _PLAIN)) & ~np.asarray(misplaced)
    if len(wrong := np.flatnonzero(~valid & ~absent)):
        cell = text[int(wrong[0])].as_py()
        raise DataError(
            f"{cell!r} in column {name!r}, row {wrong[0] + 1} of the values, is not a number with "
            f"{mark!r} for decimals: correct it, or pass {flag('missing', cell)}"
        )
    return pc.if_else(valid & ~absent, cells, "nan").cast(pa.float64()).to_numpy()


def is_numeric(column: pa.ChunkedArray, reading: Reading) -> bool:
    """Whether most of its cells are numbers, judged by a sample of those that are not missing."""
    if not pa.types.is_string(column.type):
        return not pa.types.is_timestamp(column.type)
    for part in (column[:256], column):
        cells = _tidied(part, reading)
        cells = cells.filter(pc.invert(pc.is_in(cells, pa.array(missing_texts(reading)))))
        if len(cells):
            matches = pc.match_substring_regex(cells, f"^(?:{NUMBER})$")
            return pc.mean(matches.cast("int8")).as_py() >= 0.5
    return True


def parse_numbers(
    columns: dict[str, pa.ChunkedArray], separator: str, reading: Reading
) -> dict[str, np.ndarray]:
    """float64 columns, with NaN where a cell is missing."""
    texts = {name: column for name, column in columns.items() if pa.types.is_string(column.type)}
    marks = _decimal_marks(texts, separator, reading)
    parsed = {name: _parse(name, texts[name], marks[name], reading) for name in texts}
    return {name: np.asarray(parsed.get(name, column), float) for name, column in columns.items()}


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
        extremes = np.fmin.reduce(values), np.fmax.reduce(values)
        if declared or np.isinf(extremes).any():
            blank = np.isinf(values) | np.isin(values, declared)
            columns[name] = values = np.where(blank, np.nan, values)
            extremes = np.fmin.reduce(values), np.fmax.reduce(values)
        for x in sorted(set(extremes)):
            if usual.fullmatch(f"{x:.7g}") and ((values / x > 0.5) == (values == x)).all():
                suspects.setdefault(float(x), []).append(name)
    for value, names in suspects.items():
        cells = counted(sum(np.count_nonzero(columns[name] == value) for name in names), "cell")
        said = f"{value:g} looks like a sentinel, in {cells} of {listed(names)}"
        if reading.keep_sentinels:
            reading.note(f"{said}, and was kept")
            continue
        known = reading.found.get("sentinels", [])
        if not any(re.fullmatch(x, f"{value:.7g}") for x in known):
            if not any(_is_exception(value, columns[name]) for name in names):
                raise DataError(
                    f"{said}, but may be a real value: pass --keep-sentinels if it is, or "
                    f"{flag('missing', repr(value).removesuffix('.0'))} if it is not"
                )
            reading.found["sentinels"] = [*known, re.escape(f"{value:.7g}")]
        columns.update({n: np.where(columns[n] == value, np.nan, columns[n]) for n in names})
        reading.note(f"{said}, and was read as missing; --keep-sentinels keeps it")
