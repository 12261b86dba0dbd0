"""Times from numbers: parts such as YEAR, MO, DY and HR, packed digits, and counts of time.

A stamp is a `datetime64[us]`, and NaT where there is none.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsfast.data.cells import Column
from tsfast.data.options import DataError

Parts = dict[str, Any]

# The names that a part's column may have, and its values.
_PARTS: dict[str, tuple[str, Sequence[int]]] = {
    "year": (r"y|yy|yyyy|yr|year|jahr|ann[ée]e|a[ñn]o|anno", [*range(100), *range(1000, 3000)]),
    "month": (r"m|mm|mo|mon|mth|mnth|month|monat|mois|mes", range(1, 13)),
    "day_of_year": (r"doy|dayofyear|yday|yearday|jday|jul(ian)?(day)?|dayofyr", range(1, 367)),
    "day": (r"d|dd|dy|day|dom|dayofmonth|tag|jour|d[íi]a", range(1, 32)),
    "quarter": (r"q|qtr|quarter|quartal", range(1, 5)),
    "week": (r"wk|ww|week|isoweek|weekofyear|weekno|woche|kw", range(1, 54)),
    "hour": (r"h|hh|hr|hours?|he|hour(ending|beginning|ofday)|stunde|heure|hora", range(25)),
    "clock": (r"hhmm(ss)?|hrmn|(uhr)?zeit|time|(time)?(utc|gmt|lst|local)(time)?", ()),
    "period": (r"(settlement|trading)?(period|interval)|slot|halfhour", range(293)),
    "minute": (r"mi|mn|min|minute", range(61)),
    "second": (r"ss|sec|second", range(61)),
}
_DAYS = ["month", "day"], ["day_of_year"], ["week"], ["month"], ["quarter"]  # after a year
_PACKED = "year", "month", "day", "hour", "minute", "second"
_YEARS = range(1700, 2201)
PACKINGS = [_PACKED[:count] for count in range(2, 7)]


def as_stamps(values: object) -> np.ndarray:
    return np.asarray(values).astype("datetime64[us]")


def duration(seconds: Any) -> np.ndarray:
    return (np.asarray(seconds, float) * 1e6).round().astype("timedelta64[us]")


def _full_years(years: pd.Series) -> pd.Series:
    """Puts two-digit years in one unbroken stretch, which ends between 1946 and 2045."""
    short = np.unique(years[years < 100])
    if len(short) == 100:
        raise DataError("its two-digit years span a century or more: write them with four digits")
    last = short[np.diff(short, append=short[0] + 100).argmax()] if len(short) else 0
    return years.where(years >= 100, (2000 if last <= 45 else 1900) + last - (last - years) % 100)


def _seconds(hour: Any = 0, minute: Any = 0, second: Any = 0) -> Any:
    return 3600 * hour + 60 * minute + second


def from_parts(
    year: Any, month: Any = 1, day: Any = 1, week: Any = np.nan, day_of_year: Any = 1, **clock: Any
) -> np.ndarray:
    """A week is an ISO week, the first of which holds 4 January, and stands for its Monday."""
    parts = pd.DataFrame({"year": _full_years(pd.Series(year)), "month": month, "day": day})
    days = pd.to_datetime(parts, errors="coerce")
    ahead = np.where(np.isnan(week), day_of_year - 1, 7 * week - 4 - (days.dt.day_of_week + 3) % 7)
    return as_stamps(days) + duration(86400 * ahead + _seconds(**clock))


def _fit(parts: Parts) -> bool:
    """Whether each part holds whole numbers in its range."""
    known = {part: pd.Series(values).dropna() for part, values in parts.items()}
    return all(len(x) and x.isin(_PARTS[part][1]).all() for part, x in known.items())


def part_names(names: Iterable[str]) -> dict[str, str]:
    """The column for each part of a time, by its name. A second "mm" is the minute."""
    found: dict[str, str] = {}
    for name in names:
        key = re.sub(r"\(.*\)|\[.*\]|\.\d+$|[\W_]", "", name.casefold())
        key = "month" if key == "mn" and list(found) == ["year"] else key
        for part in (part for part in _PARTS if re.fullmatch(_PARTS[part][0], key)):
            found.setdefault("minute" if key == "mm" and "hour" in found else part, name)
    return {"day_of_year": found["day"]} | found if "day" in found else found


def days_from(parts: Parts) -> tuple[np.ndarray, list[str]] | None:
    """The dates that a year and its parts give, and which parts those are."""
    for used in (["year", *rest] for rest in _DAYS if {"year", *rest} <= parts.keys()):
        if _fit(chosen := {part: parts[part] for part in used}):
            month = {"month": 3 * chosen.pop("quarter") - 2} if "quarter" in used else {}
            return from_parts(**chosen | month), used
    return None


def _unpacked(values: np.ndarray, packing: Sequence[str]) -> Parts | None:
    """The parts of numbers such as 20240131 or 1730, if all are in range."""
    parts = {}
    for part in packing[:0:-1]:
        values, parts[part] = np.divmod(values, 1000 if part == "day_of_year" else 100)
    return whole if _fit(whole := {packing[0]: values} | parts) else None


def packed_stamps(values: np.ndarray, packings: list[Any], years: Any = _YEARS) -> Any:
    for parts in filter(None, (_unpacked(values, packing) for packing in packings)):
        if np.isin(parts["year"], years).sum() == pd.notna(values).sum() > 0:
            stamps = from_parts(**parts)
            return stamps if (np.isnat(stamps) == np.isnan(values)).all() else None
    return None


def stamps_from_numbers(values: np.ndarray) -> np.ndarray | None:
    """Packed digits, a year with a fraction, Unix time, or a spreadsheet's days."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    steps = np.diff(np.unique(values[~np.isnan(values)])) if low < high else np.ones(1)
    tried = [packed_stamps(values, [*PACKINGS, ("year", "day_of_year")])]
    if steps.max() >= 40 * steps.min():  # YYMMDD and YYYYWW jump, as a count would not
        tried += [packed_stamps(values, [_PACKED[:3]], range(100))]
        tried += [packed_stamps(values, [("year", "week")])]
    if 1700 <= low <= high < 2200 and 0.002 < np.median(steps) < 0.6:
        year, share = np.divmod(values, 1)
        if np.median(steps) > 0.07:  # months or quarters, at their start or in their middle
            return from_parts(year, (share * 12 + 0.1) // 1 % 12 + 1)
        days = (from_parts(year + 1) - from_parts(year)) / np.timedelta64(1, "D")
        return from_parts(year, day_of_year=(share * days + 1.25) // 1)
    for unit in (unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 * unit <= low <= high < 1e10 * unit):
        tried += [np.datetime64(0, "us") + duration(values / unit)]
    if 20_000 <= low <= high < 80_000:
        tried += [np.datetime64("1899-12-30", "us") + duration((values * 86400).round())]
    return next((stamps for stamps in tried if stamps is not None), None)


def _time_of_day(part: str, values: np.ndarray) -> np.ndarray | None:
    """Converts minutes, seconds, numbered periods of a day, hours, HHMM or HHMMSS to seconds."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if part in ("minute", "second"):
        return _seconds(**{part: values}) if _fit({part: values}) else None
    if part == "period":
        count = min((24, 48, 96, 144, 288), key=lambda n: abs(n - len(np.unique(values))))
        is_count = _fit({part: values}) and count - 1 <= high <= count + 4
        return (values - low) * (86400 / count) if is_count else None
    clock = _unpacked(values, _PACKED[3:5]) or _unpacked(values, _PACKED[3:])
    return 3600 * values if 0 <= low <= high <= 24 else _seconds(**clock) if clock else None


def with_time_of_day(days: np.ndarray, named: dict[str, Column]) -> tuple[np.ndarray, list[str]]:
    """Adds hours, minutes and seconds to dates that lack them. Also returns the columns used."""
    used: list[str] = []
    units = {"hour": "D", "clock": "D", "period": "D", "minute": "h", "second": "m"}
    for part in (part for part in units if part in named):
        known, values = days[~np.isnat(days)], named[part].numbers
        is_whole = (known == known.astype(f"datetime64[{units[part]}]")).all()
        varies = len(np.unique(known)) <= 0.75 * len(known) and pd.Series(values).nunique() > 1
        is_spelled = part != "period" and named[part].is_named(part)
        is_likely = is_spelled or (varies and (used or units[part] == "D"))
        if is_whole and is_likely and (seconds := _time_of_day(part, values)) is not None:
            days, used = days + duration(seconds), [*used, named[part].name]
    return days, used
