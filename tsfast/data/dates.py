"""Dates and times as people and spreadsheets spell them."""

import re

import numpy as np
import pandas as pd

from tsfast.data.options import CHOICES, DataError, Reading
from tsfast.data.parts import as_stamps, duration, from_parts

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_SMALL, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:fy ?|')?(?:\d{4}|\d\d)"
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_DAY = (
    rf"(?:\d{{4}}|\d\d)[-/.年] ?{_SMALL}[-/.月] ?{_SMALL}[.日]?"
    rf"|{_SMALL}[-/.] ?{_SMALL}[-/.] ?(?:\d{{4}}|\d\d)"
    rf"|\d{{4}}[-/](?:0[1-9]|1[0-2])|{_SMALL}[-/]\d{{4}}|\d{{4}}[- ]?[mw]\d\d?"
    rf"|{_YEAR}[- :/]?q[1-4]|(?:q[1-4]|[1-4]q)[- /]?{_YEAR}|\d{{4}}[- ]?[hs][12]"
    r"|(?:yr|fy|cy|year) ?(?:19|20)\d\d|(?:19|20)\d\d(?: ?[\[(]\w+[\])]|[-/](?:19|20)?\d\d)"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}"
    r"[- /,']*\d[-\d ,/stndrh]*?"
    rf"|\d{{1,4}}[- /]?{_MONTH}"
)
_CLOCK = (
    r"(\d{1,2})(?:(?:[:h]|\.(?=\d\d\.\d\d))(\d\d)|(?= ?[ap]\.?m))"
    r"(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]\.?m\.?)?"
)
_ZONE = r"z|utc|gmt|(?:utc|gmt)?([-+])(\d\d)(?::?(\d\d))?"
TIME = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\.\d\d\.\d\d| ?[ap]m)"
DATE = rf"(?:{_DAY})(?:[ t_,]+\d.*|(?:/|--| - | to )[\dp].{{2,}})?|\d{{8}}[-t :_]\d\d:?\d\d.*"
MARKED_YEAR = r"((?:19|20)\d\d) ?(?:\*+|\([a-z]+\))"  # such as a provisional one
_STAMP = rf"^(.*?)(?:(?:^(?!\d+\.\d+\.\d+$)|[\st_,]+){_CLOCK}\s*({_ZONE})?)?$"
_RESPELLINGS = {
    r"^(.{7,}?)(?:(?:/|--)(?:\d{4}-|p[t\d])| - \d| to \d).*": r"\1",  # an interval is its start
    r"^(\d{8})[-t :_](\d\d):?(\d\d)": r"\1 \2:\3",
    r"( \d\d:\d\d)(\d\d)": r"\1:\2",
    r"^(\d{4})(\d\d)(\d\d)\b": r"\1-\2-\3",
    r"^(.*) (\d\d:\d\d:\d\d) (\d{4})$": r"\1 \3 \2",  # as C's ctime writes it
    r" ?([\[(][\w/ ]+[\])]|\*+)$": "",  # a label
}
_PERIOD = re.compile(rf"({_MONTH})|([qmwhs])(?<![a-z].)(\d\d?)$|^q(\d)|^(\d)q")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6, "s": 6}
_ANY_DAY = re.compile(rf"{_DAY}|\d\d?[-/]\d\d|\d{{4}}")
_CLEAR_LEAD = 1.5  # how much more irregular another reading must be


def _fields(text: str, order: str) -> tuple[float, ...]:
    """Year, month, day and week. `order` settles what a word or a four-digit year does not.

    The order "md" reads a month's name and one number as a day without a year.
    """
    found: dict[str, float] = {}
    if named := _PERIOD.search(text):
        name, unit, *counts = named.groups()
        count = MONTHS.index(name[:3]) + 1 if name else int(next(filter(None, counts)))
        months = _MONTHS_IN.get(unit or ("m" if name else "q"))
        found = {"m": (count - 1) * months + 1} if months else {"w": count, "m": 1}
        text = f"{text[: named.start()]} {text[named.end() :]}"
        if order == "md" and name and re.fullmatch(r" +\d\d?|\d\d?[- ]+", text):
            found["y"] = 1
    numbers = re.findall(r"\d+", text)
    if numbers and len(numbers[0]) == 4:
        order = "ymd"
    elif numbers and len(numbers[-1]) == 4 and order in ("ymd", "md"):
        order = "dmy" if found or len(numbers) < 3 else ""
    roles = [role for role in order if role not in found]
    for role in "dm":  # a longer period has no day, or no month either
        roles = [x for x in roles if x != role] if len(roles) > len(numbers) else roles
    if len(roles) == len(numbers):
        found.update(zip(roles, map(float, numbers), strict=True))
    return found.get("y", np.nan), found.get("m", 1), found.get("d", 1), found.get("w", np.nan)


def _irregularity(stamps: np.ndarray) -> float:
    """1 for ordered, evenly spaced times. Gaps and steps back raise it. Repeats do not count."""
    stamps = pd.unique(stamps[~np.isnat(stamps)])
    months = stamps.astype("datetime64[M]")
    ticks = (months if len(np.unique(months)) == len(stamps) else stamps).astype(np.int64)
    if len(ticks) < 2:
        return 1
    even = np.median(np.diff(np.sort(ticks))) * (len(ticks) - 1)
    return np.ptp(ticks) / even * np.abs(np.diff(ticks)).sum(dtype=float) / even


def _best_reading(texts: pd.Series, time: np.ndarray, reading: Reading) -> np.ndarray:
    """Of all plausible readings of the days, the one with valid, ordered, evenly spaced times."""
    codes, distinct = pd.factorize(texts)
    names = [text if _ANY_DAY.fullmatch(text) else "" for text in distinct]
    spans = [re.fullmatch(r"\d\d(\d\d)[-/](?:\d\d)?(\d\d)", text) for text in names if text]
    if all(span and (int(span[2]) - int(span[1])) % 100 == 1 for span in spans):  # as in 1998-99
        names = [text[:4] for text in names]
    is_plain = all(re.match(r"\d{4}|$", text) for text in names)
    known = reading.date_order or ("ymd" if is_plain else None)
    orders = [known] if known else [*CHOICES["date_order"], "md"]
    stored = reading.found.get("date_order")
    found: dict[str, np.ndarray] = {}
    for order in sorted(orders, key=lambda x: x != stored):  # of equal readings, the first is kept
        stamps = from_parts(*np.array([_fields(text, order) for text in names]).T)[codes] + time
        if not any(np.array_equal(stamps, other, equal_nan=True) for other in found.values()):
            found[order] = stamps
    fewest = min(np.isnat(stamps).sum() for stamps in found.values())
    valid = {order: stamps for order, stamps in found.items() if np.isnat(stamps).sum() == fewest}
    likely = list(valid)[:1]
    if len(valid) > 1 and likely != [stored]:
        costs = {order: _irregularity(stamps) for order, stamps in valid.items()}
        likely = [order for order in valid if costs[order] < _CLEAR_LEAD * min(costs.values())]
        if "dmy" in likely and all(text.count(".") > 1 for text in names if text):
            likely = ["dmy"]  # points are not written with the month first
        example = texts.iloc[np.argmax(np.not_equal(*list(valid.values())[:2]))]
        flags = " or ".join("--date-format" if x == "md" else f"--date-order {x}" for x in likely)
        if len(likely) > 1:
            raise DataError(f"the day or the month of {example!r} is ambiguous: pass {flags}")
        if {"dmy", "mdy"} <= set(valid):
            reading.note(f"read the day and month of {example!r} as {likely[0]}; see --date-order")
    if not is_plain:
        reading.found["date_order"] = likely[0]
    return valid[likely[0]]


def parse_stamps(cells: pd.Series, reading: Reading) -> tuple[np.ndarray, np.ndarray | None]:
    """The local times, and their offsets from UTC if those are known."""
    spelling = reading.date_format or "%Y-%m-%d %H:%M:%S"  # the commonest needs no search
    try:
        usual = pd.to_datetime(cells.str.strip(), format=spelling, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise DataError(f"--date-format {spelling!r} is no format of strptime: {error}") from None
    if reading.date_format or usual.notna().all():
        wall = as_stamps(usual.dt.tz_localize(None))
        return wall, np.zeros(len(wall), "m8[us]") if "%z" in spelling else None
    codes, distinct = pd.factorize(cells)
    texts = pd.Series([" ".join(text.lower().split()) for text in distinct], dtype=object)
    for pattern, replacement in _RESPELLINGS.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    groups = (group for _, group in texts.str.extract(_STAMP).items())
    day, *clock, half, zone, sign, zone_hours, zone_minutes = groups
    hours, minutes, seconds = (x.fillna("0").str.replace(",", ".").astype(float) for x in clock)
    hours = hours.where(half.isna(), hours % 12 + 12 * half.astype(str).str.startswith("p"))
    time = (3600 * hours + 60 * minutes + seconds).where(minutes < 60)
    wall = _best_reading(day, duration(time.where(time <= 86400)), reading)
    if zone.isna().all():
        return wall[codes], None
    offset = 3600 * zone_hours.astype(float).fillna(0) + 60 * zone_minutes.astype(float).fillna(0)
    return wall[codes], duration(offset.where(sign != "-", -offset))[codes]
