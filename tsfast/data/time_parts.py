"""Times that are spread over several columns of numbers, such as YEAR, MO, DY and HR."""

import re

import numpy as np
import pandas as pd

from tsfast.data.dates import duration, from_parts, from_week, full_years

Parts = dict[str, np.ndarray]

_NAMES = {
    "year": r"y|yy|yyyy|yr|year|jahr|ann[ée]e|a[ñn]o|anno",
    "month": r"m|mm|mo|mon|mth|mnth|month|monat|mois|mes",
    "day of year": r"doy|dayofyear|yday|yearday|jday|jul(ian)?(day)?|dayofyr",
    "day": r"d|dd|dy|day|dom|dayofmonth|tag|jour|d[íi]a",
    "quarter": r"q|qtr|quarter|quartal",
    "week": r"wk|ww|week|isoweek|weekofyear|weekno|woche|kw",
    "hour": r"h|hh|hr|hour|hours|he|hour(ending|beginning|ofday)|stunde|heure|hora",
    "minute": r"mi|mn|min|minute",
    "second": r"ss|sec|second",
    "clock": r"time|hhmm|hhmmss|hrmn|(uhr)?zeit|(utc|gmt|lst|local)(time)?|time(utc|gmt|lst|local)",
    "period": r"period|interval|slot|(settlement|trading)(period|interval)|halfhour",
}


def part_names(names: list[str]) -> dict[str, str]:
    """The column for each part of a time, by its name. A second "mm" is the minute."""
    found: dict[str, str] = {}
    for name in names:
        key = re.sub(r"\(.*\)|\[.*\]|\.\d+$|[\W_]", "", name.casefold())
        key = "month" if key == "mn" and list(found) == ["year"] else key
        for part, pattern in _NAMES.items():
            if re.fullmatch(pattern, key):
                found.setdefault("minute" if key == "mm" and "hour" in found else part, name)
                break
    return found


def _within(values: np.ndarray, low: float, high: float) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(((known >= low) & (known <= high) & (known % 1 == 0)).all())


def days_from(parts: Parts) -> tuple[np.ndarray, list[str]] | None:
    """The dates that a year and its parts give, and which parts those are."""
    years = parts.get("year", np.empty(0))
    if not (_within(years, 0, 99) or _within(years, 1000, 2999)):
        return None
    year = full_years(pd.Series(years))

    def has(part: str, most: int) -> bool:
        return part in parts and _within(parts[part], 1, most)

    if has("month", 12) and has("day", 31):
        return from_parts(year, parts["month"], parts["day"]), ["year", "month", "day"]
    for part in ("day of year", "day"):
        if has(part, 366):
            return from_parts(year, 1, 1) + duration((parts[part] - 1) * 86400), ["year", part]
    if has("week", 53):
        return from_week(year, parts["week"]), ["year", "week"]
    for part, months in (("month", 1), ("quarter", 3)):
        if has(part, 12 // months):
            return from_parts(year, (parts[part] - 1) * months + 1, 1), ["year", part]
    return None


def _clock_seconds(values: np.ndarray) -> np.ndarray | None:
    """Hours, HHMM or HHMMSS."""
    if np.nanmin(values) >= 0 and np.nanmax(values) <= 24:
        return values * 3600
    for places, most in ((2, 2400), (3, 240000)):
        digits = [values // 100**i % 100 for i in reversed(range(places))]
        if _within(values, 0, most) and all(_within(part, 0, 59) for part in digits):
            return sum(part * 60 ** (2 - i) for i, part in enumerate(digits))  # type: ignore[return-value]
    return None


def with_time_of_day(
    days: np.ndarray, parts: Parts, names: dict[str, str]
) -> tuple[np.ndarray, list[str]]:
    """Adds hours, minutes and seconds where the dates are whole and repeat."""
    used: list[str] = []
    units = {"hour": "D", "clock": "D", "period": "D", "minute": "h", "second": "m"}
    for part, unit in units.items():
        known = days[~np.isnat(days)]
        if part not in parts or (known != known.astype(f"datetime64[{unit}]")).any():
            continue
        values, spelled = parts[part], names[part].casefold() == part != "period"
        dates_repeat = len(np.unique(known)) <= 0.75 * len(known)
        if not spelled and (not dates_repeat or np.nanmax(values) == np.nanmin(values)):
            continue
        if unit == "D" and part != "period":
            if (seconds := _clock_seconds(values)) is None:
                continue
        elif part == "period":
            count = min((24, 48, 96, 144, 288), key=lambda n: abs(n - len(np.unique(values))))
            if not _within(values, 0, count + 4) or np.nanmax(values) < count - 1:
                continue
            seconds = (values - np.nanmin(values)) * (86400 / count)
        elif _within(values, 0, 60) and (used or spelled):
            seconds = values * (60 if part == "minute" else 1)
        else:
            continue
        days = days + duration(seconds)
        used.append(part)
    return days, used


def repeats_the_time(part: str, values: np.ndarray, stamps: np.ndarray) -> bool:
    """Whether a column only says again what the dates do."""
    index = pd.DatetimeIndex(stamps)
    field = {"day of year": "dayofyear"}.get(part, part)
    own = index.isocalendar().week.astype(float) if part == "week" else getattr(index, field, None)
    return own is not None and np.mean(np.asarray(own) == values) > 0.9
