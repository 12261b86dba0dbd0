"""The reader's options and size limits, and the wording of its messages."""

import shlex
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

MOST_CELLS = 500_000_000  # 33 times Traffic's 17,544 × 862
MOST_BYTES = 4 << 30
RARE = 0.01  # up to this share of the rows, repeated or misplaced times count as typos
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "fill": ("last", "zero"),
    "repeats": ("mean", "sum"),
}
MISSING = {
    "", "-", "--", "–", "—", ".", "..", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null",
    "none", "<na>", "\\n", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?",
}  # fmt: skip


class DataError(ValueError):
    """A file cannot be used. The message is one line that names the cause."""


@dataclass(frozen=True)
class Reading:
    """The keyword arguments of `read_series`. All but the last three are also command-line flags.

    Attributes:
        decimal: the decimal mark. The other of "." and "," then marks thousands.
        header: whether the first row holds the names; `header_row` is their line, from 1.
        missing: further texts or numbers that stand for a missing value.
        time: the columns that hold the time; `id` has those that name a long table's series.
        columns: the columns to read as channels.
        freq: the step as pandas names it, such as "h", "B" or "ME". Every such step gets a row.
        keep_rows: keeps the rows of a wide table as they stand: none is sorted, merged or added.
        fill: "last" (the default) or "zero": what an absent row or a missing value becomes.
        repeats: "mean" or "sum": how rows with the same time become one.
        found: what another file showed, from its `reading`. It settles this file's doubts.
        needed: the channels that a model needs. No other may shorten the series.
    """

    date_order: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: bool | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing: Sequence[str | float] = ()
    keep_sentinels: bool = False
    time: Sequence[str] = ()
    id: Sequence[str] = ()
    columns: Sequence[str] = ()
    freq: str | None = None
    keep_rows: bool = False
    fill: str | None = None
    repeats: str | None = None
    found: dict[str, Any] = field(default_factory=dict)
    needed: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.header_row is not None and (self.header_row < 1 or self.header is False):
            raise DataError("--header-row counts lines from 1, and cannot go with --no-header")
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise DataError(f"{name} is {getattr(self, name)!r}; expected {listed(choices)}")
        if self.separator is not None and len(self.separator) != 1:
            raise DataError(f"separator must be one character, got {self.separator!r}")

    @property
    def is_earlier(self) -> bool:
        """Whether to read as for a run of format 1 or 2: tsfast/migrations/runs.py says how."""
        return "earlier" in self.found

    @property
    def is_checked(self) -> bool:
        """Whether the caller knows which channels to expect, and compares them itself."""
        return bool(self.needed or self.is_earlier)

    @property
    def missing_texts(self) -> set[str]:
        given = [str(text).strip() for text in self.missing]
        normal = [unicodedata.normalize("NFKC", text).lower() for text in given]
        return MISSING | {*normal, *map(str.casefold, given)}

    def given(self) -> dict[str, Any]:
        """The options that are not at their defaults, as JSON holds them."""
        options = {name: getattr(self, name) for name in OPTIONS}
        return {name: x for name, x in options.items() if x or (name == "header" and x is False)}

    def note(self, text: str) -> None:
        self.notes.append(text)


OPTIONS = [x.name for x in fields(Reading) if x.name not in ("notes", "found", "needed")]


def spelled(option: str, given: Iterable[str], known: Collection[str]) -> list[str]:
    """The columns that an option names, as the file spells them. "a,b" may stand for two."""
    spellings = {name.casefold(): name for name in known} | {name: name for name in known}
    spellings = {name.removeprefix("unnamed: "): name for name in known} | spellings
    lists = [[n] if n in known else map(str.strip, str(n).split(",")) for n in given]
    keys = {name: name if name in spellings else name.casefold() for x in lists for name in x}
    if unknown := listed(name for name in keys if keys[name] not in spellings):
        raise DataError(f"--{option} names {unknown}, but it has only {listed(known)}")
    return [*dict.fromkeys(spellings[key] for key in keys.values())]


def check_size(rows: int = 0, columns: int = 0, size: int = 0) -> None:
    if size > MOST_BYTES:
        raise DataError(f"it is too large: the size limit is {MOST_BYTES >> 30} GiB, unpacked")
    if rows * columns > MOST_CELLS:
        raise DataError(
            f"it is too large: {rows:,} rows pass the size limit of {MOST_CELLS:,} cells"
        )


def flag(name: str, *values: str) -> str:
    """Repeats the flag for up to six values, quoted for a shell."""
    quoted = [f"'{x}'" if shlex.quote(x) == x else shlex.quote(x) for x in values[:6]]
    return " ".join(f"--{name}{'=' if x[1] == '-' else ' '}{x}" for x in quoted)


def listed(names: Iterable[object], most: int = 12) -> str:
    names = [str(name) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
