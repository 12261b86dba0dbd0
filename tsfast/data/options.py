"""What a reader can be told, and what it tells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from tsfast.data.series import DataError

MOST_CELLS = 500_000_000  # 33 times Traffic's 17,544 × 862
MOST_BYTES = 4 << 30
DATE_ORDERS = ("dmy", "mdy", "ymd")
FILLS = ("last", "zero")


@dataclass(frozen=True)
class Reading:
    """The options of one `read_series` call, which describes them, and its notes so far."""

    date_order: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    missing: Sequence[str | float] = ()
    keep_sentinels: bool = False
    notes: list[str] = field(default_factory=list)
    time: Sequence[str] = ()
    id: Sequence[str] = ()
    columns: Sequence[str] = ()
    freq: str | None = None
    found: dict[str, str] = field(default_factory=dict)  # settles what this file leaves ambiguous
    keep_rows: bool = False
    header_row: int | None = None
    date_format: str | None = None
    fill: str | None = None
    needed: Sequence[str] = ()

    @property
    def is_released(self) -> bool:
        """Whether to keep the guesses with which a stored run of format 1 or 2 was trained."""
        return self.found.get("reader") == "2"

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults, as JSON holds them."""
        options = {name: getattr(self, name) for name in OPTIONS}
        return {name: x for name, x in options.items() if x or (name == "header" and x is False)}

    def __post_init__(self) -> None:
        if self.header_row is not None and (self.header_row < 1 or self.header is False):
            raise DataError("--header-row counts lines from 1, and cannot go with --no-header")
        for name, choices in (("date_order", DATE_ORDERS), ("decimal", ".,"), ("fill", FILLS)):
            if getattr(self, name) not in (None, *choices):
                raise DataError(f"{name} is {getattr(self, name)!r}; expected {listed(choices)}")
        if self.separator is not None and len(self.separator) != 1:
            raise DataError(f"separator must be one character, got {self.separator!r}")

    def note(self, text: str) -> None:
        self.notes.append(text)


OPTIONS = [x.name for x in fields(Reading) if x.name not in ("notes", "found", "needed")]


def check_size(rows: int = 0, columns: int = 0, size: int = 0, remark: str = "") -> None:
    if size > MOST_BYTES:
        raise DataError(f"it is too large: the size limit is {MOST_BYTES >> 30} GiB, unpacked")
    if rows * columns > MOST_CELLS:
        raise DataError(
            f"it is too large: {rows:,} rows of {columns:,} columns pass the size limit of "
            f"{MOST_CELLS:,} cells{remark}"
        )


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
