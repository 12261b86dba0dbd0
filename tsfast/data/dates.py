"""Dates and times as people and spreadsheets spell them. Stamps are `datetime64[us]`."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsfast.data.options import DATE_ORDERS, Reading
from tsfast.data.series import DataError

_SMALL = r"(?:0?[1-9]|[12]\d|3[01])"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = "|".join(
    [
        rf"\d{{4}}[-/.年] ?{_SMALL}[-/.月] ?{_SMALL}[.日]?",
        rf"{_SMALL}[-/.] ?{_SMALL}[-/.] ?(?:\d{{4}}|\d\d)",
        rf"\d{{4}}[-/](?:0[1-9]|1[0-2])|{_SMALL}/\d{{4}}|\d{{4}}[- ]?q[1-4]",
        r"q[1-4][- /]\d{4}|\d{4} ?m\d\d?|\d{4}-?w\d\d?",
        rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}"
        r"[- /,]*\d[-\d ,/stndrh]*?",
    ]
)
_CLOCK = (
    r"(\d{1,2})(?:[:h](\d\d)|\.(\d\d)(?=\.\d\d)|(?= ?[ap]\.?m))"
    r"(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap]\.?m\.?)?"
)
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?"
# These two also run in Arrow's regular expressions, which have no look-ahead.
TIME = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\.\d\d\.\d\d| ?[ap]m)"
DATE = rf"(?:{_DAY})(?:[ t_,]+\d.*)?|\d{{8}}[t ]\d\d:?\d\d.*"
_STAMP = rf"^(.*?)(?:(?:^(?!\d+\.\d+\.\d+$)|[\st_,]+){_CLOCK}\s*({_ZONE})?)?$"


class Stamps(NamedTuple):
    """The time on the wall, NaT where there is none, and how far each is ahead of UTC if known."""

    wall: np.ndarray
    offset: np.ndarray | None = None


def as_stamps(values: object) -> np.ndarray:
    return np.asarray(values).astype("datetime64[us]")


def _seconds(values: pd.Series) -> np.ndarray:
    return (values.to_numpy(float) * 1e6).round().astype("timedelta64[us]")


def from_parts(year: pd.Series, month: pd.Series | int, day: pd.Series | int) -> np.ndarray:
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return as_stamps(pd.to_datetime(parts, errors="coerce"))


def from_week(year: pd.Series, week: np.ndarray) -> np.ndarray:
    """The Monday of an ISO week."""
    fourth = from_parts(year, 1, 4)
    days = 7 * (week - 1) - pd.DatetimeIndex(fourth).weekday.to_numpy()
    return fourth + _seconds(pd.Series(days * 86400))


def _is_even(days: np.ndarray) -> bool:
    """Whether the days follow each other, or the months do, with at most short breaks."""
    steps = np.diff(np.unique(days))
    return len(steps) == 0 or steps.max() <= 7 * steps.min()


def full_years(years: pd.Series) -> pd.Series:
    """Puts two-digit years in one unbroken stretch, which ends between 1946 and 2045."""
    short = np.unique(years[years < 100])
    if len(short) == 0:
        return years
    if len(short) == 100:
        raise DataError("its two-digit years span a century or more: write them with four digits")
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    return years.where(years >= 100, (2000 if last <= 45 else 1900) + last - (last - years) % 100)


def _in_order(parts: pd.DataFrame, order: str) -> np.ndarray:
    year, month, day = (parts.iloc[:, order.index(letter)] for letter in "ymd")
    return from_parts(full_years(year), month, day)


def _numeric_days(
    texts: pd.Series, parts: pd.DataFrame, hourly: bool, reading: Reading
) -> np.ndarray:
    """Days such as 01/02/2024, in the one order that makes them valid and evenly spaced."""
    if reading.date_order:
        return _in_order(parts, reading.date_order)
    orders = DATE_ORDERS if (parts.iloc[:, 2] < 100).all() else DATE_ORDERS[:2]
    found = {order: _in_order(parts, order) for order in orders}
    fewest = min(np.isnat(days).sum() for days in found.values())
    valid = [order for order, days in found.items() if np.isnat(days).sum() == fewest]
    known = reading.found.get("date_order")
    if fewest or known in valid or all((found[o] == found[valid[0]]).all() for o in valid):
        reading.found["date_order"] = order = known if known in valid else valid[0]
        return found[order]
    spans = {order: np.ptp(found[order]) for order in valid}
    likely = [order for order in valid if _is_even(found[order])] or valid
    if "dmy" in likely and texts.str.contains(".", regex=False).all():
        likely = ["dmy"]  # points are not written with the month first
    elif hourly or "ymd" in valid:  # the days of a shorter step, and years, are adjacent
        likely = [order for order in likely if spans[order] == min(spans.values())] or likely
    if len(likely) > 1:
        example = texts.iloc[np.argmax(found[likely[0]] != found[likely[1]])]
        raise DataError(
            f"the date {example!r} is ambiguous, as the day or the month may come first: pass "
            + " or ".join(f"--date-order {order}" for order in likely)
        )
    if len(set(valid) - {"ymd"}) > 1:
        reading.note(
            f"the day or the month may come first in {texts.iloc[-1]!r}; read as {likely[0]}, "
            "which fits best; --date-order settles it"
        )
    reading.found["date_order"] = likely[0]
    return found[likely[0]]


def _days(texts: pd.Series, hourly: bool, reading: Reading) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    names = pd.Series(np.asarray(distinct, object))
    parts = names.str.extract(r"^(\d{1,4})[-/.年] ?(\d\d?)[-/.月] ?(\d{1,4})[.日]?$").astype(float)
    year_first, numeric = parts[0].to_numpy() >= 100, parts[0].notna().to_numpy()
    days = np.where(
        year_first,
        _in_order(parts[parts[0] >= 100].reindex(parts.index), "ymd"),
        np.datetime64("NaT", "us"),
    )
    if (open_order := numeric & ~year_first).any():
        days[open_order] = _numeric_days(names[open_order], parts[open_order], hourly, reading)
    weeks = names.str.extract(r"^(\d{4})-?w(\d\d?)$").astype(float)
    if (weekly := weeks[0].notna().to_numpy()).any():
        days[weekly] = from_week(weeks[0][weekly], weeks[1][weekly].to_numpy())
    if (
        worded := ~numeric & ~weekly & names.str.fullmatch(rf"{_DAY}|\d{{8}}").to_numpy(bool)
    ).any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            words = (
                names[worded].str.upper().str.replace(r"^([A-Z]+)-(\d\d)$", r"1-\1-\2", regex=True)
            )
            words = words.str.replace(r"^(Q\d).(\d{4})$", r"\2\1", regex=True)
            words = words.str.replace(r"^(\d{4}) ?M(\d\d?)$", r"\1-\2-1", regex=True)
            days[worded] = as_stamps(pd.to_datetime(words, format="mixed", errors="coerce"))
        if not names[worded].str.contains(r"\d{4}").any():  # pandas counts a century from today
            index = pd.DatetimeIndex(days[worded])
            year = full_years(pd.Series(index.year % 100))
            days[worded] = from_parts(year, pd.Series(index.month), pd.Series(index.day))
    return days[codes]


def parse_stamps(cells: pd.Series, reading: Reading) -> Stamps:
    usual = pd.to_datetime(cells, format="%Y-%m-%d %H:%M:%S", errors="coerce")
    if usual.notna().all():  # the commonest spelling, which needs none of the patterns below
        return Stamps(as_stamps(usual))
    codes, distinct = pd.factorize(cells)
    texts = pd.Series([" ".join(text.lower().split()) for text in distinct], dtype=object)
    texts = texts.str.replace(r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4", regex=True)
    day, hour, minute, dotted, second, half, zone = (
        column for _, column in texts.str.extract(re.compile(_STAMP)).items()
    )
    hours, minutes = (
        hour.astype(float).fillna(0),
        minute.where(minute.notna(), dotted).astype(float),
    )
    seconds = second.map(lambda text: float(text.replace(",", ".")), na_action="ignore").astype(
        float
    )
    hours = hours.where(half.isna(), hours % 12 + 12 * half.astype(str).str.startswith("p"))
    time = (3600 * hours + 60 * minutes.fillna(0) + seconds.fillna(0)).where(~(minutes >= 60))
    wall = _days(day, time.nunique() > 2, reading) + _seconds(time.where(time <= 86400))
    if zone.isna().all():
        return Stamps(wall[codes])
    shift = zone.astype(str).str.extract(r"([-+])(\d\d):?(\d\d)?")
    size = 3600 * shift[1].astype(float).fillna(0) + 60 * shift[2].astype(float).fillna(0)
    return Stamps(wall[codes], _seconds(size.where(shift[0] != "-", -size))[codes])


def packed_stamps(values: np.ndarray, fewest_digits: int = 6) -> Stamps | None:
    """For numbers such as 20240131: a year, a month, and up to four more pairs of digits."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for pairs in range(fewest_digits // 2 - 2, 6):
        if not 1700 * 100**pairs <= low <= high < 2201 * 100**pairs or np.nansum(values % 1):
            continue
        parts = [pd.Series(values // 100**i % 100) for i in reversed(range(pairs))]
        days = from_parts(pd.Series(values // 100**pairs), parts[0], parts[1] if pairs > 1 else 1)
        clock = list(zip(parts[2:], (24, 59, 59), (3600, 60, 1), strict=False))
        if (np.isnat(days) == np.isnan(values)).all() and all(
            p.max() <= most for p, most, _ in clock
        ):
            return Stamps(days + sum(_seconds(part * unit) for part, _, unit in clock))
    return None


def _short_forms(numbers: pd.Series) -> np.ndarray | None:
    """YYYYDDD; or YYMMDD or YYYYWW, if the numbers jump as a count would not."""
    steps = np.diff(np.unique(numbers.dropna()))
    if numbers.isna().any() or (numbers % 1).any() or not len(steps):
        return None
    if numbers.between(1700_001, 2200_366).all() and (numbers % 1000).between(1, 366).all():
        return from_parts(numbers // 1000, 1, 1) + _seconds((numbers % 1000 - 1) * 86400)
    if steps.max() < 40 * steps.min() or not numbers.between(101, 999_999).all():
        return None
    days = from_parts(full_years(numbers // 10_000), numbers // 100 % 100, numbers % 100)
    if not np.isnat(days).any():
        return days
    weekly = numbers.between(1700_01, 2200_53).all() and (numbers % 100).between(1, 53).all()
    return from_week(numbers // 100, (numbers % 100).to_numpy()) if weekly else None


def stamps_from_numbers(values: np.ndarray) -> Stamps | None:
    """For a column that is named like a date: packed digits, a year with a fraction, Unix time, or
    a spreadsheet's days."""
    low, high, numbers = np.fmin.reduce(values), np.fmax.reduce(values), pd.Series(values)
    if packed := packed_stamps(values):
        return packed
    if (days := _short_forms(numbers)) is not None:
        return Stamps(days)
    step = np.median(np.diff(np.unique(values))) if low < high else 0
    if 1700 <= low <= high < 2200 and 0.002 < step < 0.6:
        if step > 0.07:  # months or quarters, at their start or in their middle
            return Stamps(from_parts(numbers // 1, (numbers % 1 * 12 + 0.1) // 1 % 12 + 1, 1))
        year = from_parts(numbers // 1, 1, 1)
        days = (from_parts(numbers // 1 + 1, 1, 1) - year) / np.timedelta64(1, "D")
        return Stamps(year + _seconds((numbers % 1 * days + 0.25) // 1 * 86400))
    for unit in (1, 1e3, 1e6, 1e9):
        if 1e8 * unit <= low <= high < 1e10 * unit:
            return Stamps(np.datetime64(0, "us") + _seconds(numbers / unit))
    if 20_000 <= low <= high < 80_000:
        return Stamps(np.datetime64("1899-12-30", "us") + _seconds((numbers * 86400).round()))
    return None
