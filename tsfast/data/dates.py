"""Dates and times as people and spreadsheets spell them. Stamps are `datetime64[us]`."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tsfast.data.options import DATE_ORDERS, Reading
from tsfast.data.series import DataError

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
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?"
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


class Stamps(NamedTuple):
    """The time on the wall, NaT where there is none, and how far each is ahead of UTC if known."""

    wall: np.ndarray
    offset: np.ndarray | None = None


def as_stamps(values: object) -> np.ndarray:
    return np.asarray(values).astype("datetime64[us]")


def duration(values: ArrayLike) -> np.ndarray:
    return (np.asarray(values, float) * 1e6).round().astype("timedelta64[us]")


def from_parts(year: ArrayLike, month: ArrayLike, day: ArrayLike) -> np.ndarray:
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return as_stamps(pd.to_datetime(parts, errors="coerce"))


def from_week(year: pd.Series, week: np.ndarray) -> np.ndarray:
    """The Monday of an ISO week."""
    fourth = from_parts(year, 1, 4)
    return fourth + duration((7 * (week - 1) - pd.DatetimeIndex(fourth).day_of_week) * 86400)


def full_years(years: pd.Series) -> pd.Series:
    """Puts two-digit years in one unbroken stretch, which ends between 1946 and 2045."""
    short = np.unique(years[years < 100])
    if len(short) == 0:
        return years
    if len(short) == 100:
        raise DataError("its two-digit years span a century or more: write them with four digits")
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    return years.where(years >= 100, (2000 if last <= 45 else 1900) + last - (last - years) % 100)


def _fields(text: str, order: str) -> tuple[float, ...]:
    """Year, month, day and week. Words and four digits have their role, and the rest take `order`.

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


def _days(texts: list[str], order: str) -> np.ndarray:
    years, month, day, week = np.array([_fields(text, order) for text in texts]).T
    year = full_years(pd.Series(years))
    return np.where(np.isnan(week), from_parts(year, month, day), from_week(year, week))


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
    orders = [known] if known else [*DATE_ORDERS, "md"]
    found = {order: _days(names, order)[codes] + time for order in orders}
    fewest = min(np.isnat(stamps).sum() for stamps in found.values())
    valid: dict[str, np.ndarray] = {}
    for order in sorted(orders, key=lambda order: order != reading.found.get("date_order")):
        is_new = not any(np.array_equal(found[order], x, equal_nan=True) for x in valid.values())
        valid |= {order: found[order]} if is_new and np.isnat(found[order]).sum() == fewest else {}
    likely = list(valid)[:1]
    if len(valid) > 1 and likely != [reading.found.get("date_order")]:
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


def parse_stamps(cells: pd.Series, reading: Reading) -> Stamps:
    spelling = reading.date_format or "%Y-%m-%d %H:%M:%S"  # the commonest needs no search
    try:
        usual = pd.to_datetime(cells.str.strip(), format=spelling, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise DataError(f"--date-format {spelling!r} is no format of strptime: {error}") from None
    if reading.date_format or usual.notna().all():
        wall = as_stamps(usual.dt.tz_localize(None))
        return Stamps(wall, np.zeros(len(wall), "m8[us]") if "%z" in spelling else None)
    codes, distinct = pd.factorize(cells)
    texts = pd.Series([" ".join(text.lower().split()) for text in distinct], dtype=object)
    for pattern, replacement in _RESPELLINGS.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    day, *clock, half, zone = (x for _, x in texts.str.extract(re.compile(_STAMP)).items())
    hours, minutes, seconds = (x.fillna("0").str.replace(",", ".").astype(float) for x in clock)
    hours = hours.where(half.isna(), hours % 12 + 12 * half.astype(str).str.startswith("p"))
    time = (3600 * hours + 60 * minutes + seconds).where(minutes < 60)
    wall = _best_reading(day, duration(time.where(time <= 86400)), reading)
    if zone.isna().all():
        return Stamps(wall[codes])
    shift = zone.astype(str).str.extract(r"([-+])(\d\d):?(\d\d)?")
    size = 3600 * shift[1].astype(float).fillna(0) + 60 * shift[2].astype(float).fillna(0)
    return Stamps(wall[codes], duration(size.where(shift[0] != "-", -size))[codes])


def packed_stamps(values: np.ndarray, fewest_digits: int = 6) -> Stamps | None:
    """For numbers such as 20240131: a year, a month, and up to four more pairs of digits."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for pairs in range(fewest_digits // 2 - 2, 6):
        if not 1700 * 100**pairs <= low <= high < 2201 * 100**pairs or np.nansum(values % 1):
            continue
        parts = [values // 100**i % 100 for i in reversed(range(pairs))]
        days = from_parts(values // 100**pairs, parts[0], parts[1] if pairs > 1 else 1)
        clock = list(zip(parts[2:], (24, 59, 59), (3600, 60, 1), strict=False))
        is_on_the_clock = all(np.nanmax(part) <= most for part, most, _ in clock)
        if is_on_the_clock and (np.isnat(days) == np.isnan(values)).all():
            return Stamps(days + sum(duration(part * unit) for part, _, unit in clock))
    return None


def _short_forms(numbers: pd.Series) -> Stamps | None:
    """YYYYDDD; or YYMMDD or YYYYWW, if the numbers jump as a count would not."""
    steps = np.diff(np.unique(numbers.dropna()))
    if numbers.isna().any() or (numbers % 1).any() or not len(steps):
        return None
    if numbers.between(1700_001, 2200_366).all() and (numbers % 1000).between(1, 366).all():
        return Stamps(from_parts(numbers // 1000, 1, 1) + duration((numbers % 1000 - 1) * 86400))
    if steps.max() < 40 * steps.min() or not numbers.between(101, 999_999).all():
        return None
    days = from_parts(full_years(numbers // 10_000), numbers // 100 % 100, numbers % 100)
    if not np.isnat(days).any():
        return Stamps(days)
    weekly = numbers.between(1700_01, 2200_53).all() and (numbers % 100).between(1, 53).all()
    return Stamps(from_week(numbers // 100, (numbers % 100).to_numpy())) if weekly else None


def stamps_from_numbers(values: np.ndarray) -> Stamps | None:
    """Packed digits, a year with a fraction, Unix time, or a spreadsheet's days."""
    low, high, numbers = np.fmin.reduce(values), np.fmax.reduce(values), pd.Series(values)
    if packed := packed_stamps(values) or _short_forms(numbers):
        return packed
    step = np.median(np.diff(np.unique(values))) if low < high else 0
    if 1700 <= low <= high < 2200 and 0.002 < step < 0.6:
        if step > 0.07:  # months or quarters, at their start or in their middle
            return Stamps(from_parts(numbers // 1, (numbers % 1 * 12 + 0.1) // 1 % 12 + 1, 1))
        year = from_parts(numbers // 1, 1, 1)
        days = (from_parts(numbers // 1 + 1, 1, 1) - year) / np.timedelta64(1, "D")
        return Stamps(year + duration((numbers % 1 * days + 0.25) // 1 * 86400))
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 * unit <= low <= high < 1e10 * unit:
            return Stamps(np.datetime64(0, "us") + duration(numbers / unit))
    if 20_000 <= low <= high < 80_000:
        return Stamps(np.datetime64("1899-12-30", "us") + duration((numbers * 86400).round()))
    return None
