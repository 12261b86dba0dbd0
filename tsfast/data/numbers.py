"""Numbers as people and spreadsheets spell them, and values that stand for a missing one."""

import contextlib
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tsfast.data.options import Reading, counted, listed
from tsfast.data.series import DataError

MISSING = {
    "", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none",
    "<na>", "\\n", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?",
}  # fmt: skip
_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0", "wahr": "1", "falsch": "0"}
_FILLER = "[ \u00a0\u202f\u2009'’_$€£¥%]"
_DIGITS = f"(?:[-+−(]|{_FILLER})*[.,]?[0-9](?:[0-9.,]|{_FILLER})*(?:e[-+]?[0-9]+)?[-)]?"
NUMBER = "|".join([_DIGITS, *_FLAGS])
_PLAIN = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?$"
SENTINELS = (-99999, -32768, -9999.9, -9999, -999.9, -999, -200, -99.9, -99, 9999, 99999)
_MORE_SENTINELS = r"-9+\.99+|-?9{2,}\.9+|-?9{3,}|-[678]999|-8{3,}|-?32767|65535"
_OTHER = {".": ",", ",": "."}


def missing_texts(reading: Reading) -> set[str]:
    return MISSING | {str(text).casefold() for text in reading.missing}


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
    """Each column's own mark, or else the file's, or else what its separator implies."""
    if reading.decimal:
        return dict.fromkeys(columns, reading.decimal)
    own = {name: _evidence(text) for name, text in columns.items()}
    shown = set(own.values()) - {None}
    common = shown.pop() if len(shown) == 1 else None if shown else reading.found.get("decimal")
    if common:
        reading.found["decimal"] = common
    unsure = [n for n, text in columns.items() if not (own[n] or common) and _any(text, "[.,]")]
    if commas := [name for name in unsure if _any(columns[name], ",")]:
        example = columns[commas[0]].filter(pc.match_substring(columns[commas[0]], ","))[0].as_py()
        if separator not in (",", ";"):
            raise DataError(
                f"{example!r} in column {commas[0]!r} is ambiguous, as its comma may mark decimals "
                "or thousands: pass --decimal , or --decimal ."
            )
        common = "," if separator == ";" else "."
        meaning = "decimals" if common == "," else "thousands"
        reading.note(f"the comma in {example!r} is ambiguous; read as {meaning}, see --decimal")
    elif unsure and separator == ";":
        reading.note(f"read the ambiguous points in {listed(unsure)} as decimals; see --decimal")
    return {name: mark or common or "." for name, mark in own.items()}


def _parse(name: str, text: pa.ChunkedArray, mark: str, reading: Reading) -> np.ndarray:
    if mark == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64()).to_numpy()
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(text, "NFKC")))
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
            f"{mark!r} for decimals: correct it, or see --missing and --decimal"
        )
    return pc.if_else(valid, cells, "nan").cast(pa.float64()).to_numpy()


def is_numeric(column: pa.ChunkedArray, reading: Reading) -> bool:
    """Whether most of its cells are numbers, judged by a sample of those that are not missing."""
    if not pa.types.is_string(column.type):
        return pa.types.is_floating(column.type)
    for part in (column[:256], column):
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(part))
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
    return {name: np.asarray(parsed.get(name, column)) for name, column in columns.items()}


def _is_sentinel(value: float, reading: Reading) -> bool:
    is_further = abs(value) >= 1e30 or re.fullmatch(_MORE_SENTINELS, f"{value:.7g}")
    return value in SENTINELS or bool(is_further and not reading.is_released)


def blank_sentinels(columns: dict[str, np.ndarray], reading: Reading) -> None:
    """Sets to NaN what is infinite, declared missing, or a usual sentinel far beyond all else."""
    declared = [float(v) for v in reading.missing if _any(pa.array([str(v).lower()]), _PLAIN)]
    found: dict[float, dict[str, int]] = {}
    for name, values in columns.items():
        extremes = np.fmin.reduce(values), np.fmax.reduce(values)
        if declared or any(np.isinf(x) or _is_sentinel(x, reading) for x in extremes):
            blank = np.isinf(values) | np.isin(values, declared)
            columns[name] = values = np.where(blank, np.nan, values)
            extremes = np.fmin.reduce(values), np.fmax.reduce(values)
        for extreme in (x for x in extremes if _is_sentinel(x, reading)):
            if ((values / extreme > 0.5) == (values == extreme)).all():
                found.setdefault(extreme, {})[name] = int((values == extreme).sum())
                if not reading.keep_sentinels:
                    values[values == extreme] = np.nan
    for value, counts in found.items():
        done = "kept" if reading.keep_sentinels else "read as missing; --keep-sentinels keeps it"
        reading.note(
            f"{value:g} looks like a sentinel, in {counted(sum(counts.values()), 'cell')} of "
            f"{listed(counts)}, and was {done}"
        )
