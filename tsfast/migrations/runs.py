"""Upgrades stored runs. No other code asks which format a run has.

Format 2 added the checksum, the calendar and the reading. Format 3 names the precision, and stores
what the reader concluded from the training file. Earlier readers guessed where today's stops, and
said so in their notes; so those notes become the entries of `Reading.found`.
"""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Config = dict[str, Any]

FORMAT_VERSION = 3
# What `Reading.is_earlier` keeps: no stop where most rows or columns are dropped; 1.002 has
# decimals; 63.63K is text; a gap in an integer time gets no rows; a blank header cell takes the
# name on its left; and M01 in a column "period", or plain years, months or times of day across the
# top, are no time. With no local offsets, times with a zone become UTC.
_ALWAYS = {"earlier": True, "local_offsets": []}
_FIRST_SENTINELS = {"usual_sentinels": r"-?9{4,5}|-9{2,3}|-9{2,4}\.9|-200|-32768"}
_GUESSES: dict[str, Config] = {
    "averaged|kept the rows": {"repeats": "mean"},
    "moved": {"moves_dates": True},
    "sentinel": {"sentinels": [".*"]},
}
_WESTERN = {"encoding": "cp1252"}


def has_checksum(version: int) -> bool:
    return version > 1


def upgraded(path: Path, version: int, config: Config) -> Config:
    """The header of a run's model or progress file, or its metrics, in today's format."""
    if version == FORMAT_VERSION:
        return config
    if "settings" not in config:
        return config | {"reading": _reading(config, path.with_name("metrics.json"))}
    settings = dict(config["settings"])
    settings["precision"] = "bfloat16" if settings.pop("autocast", False) else "float32"
    return config | {"settings": settings}


def _reading(model: Config, metrics: Path) -> Config:
    notes = "averaged, moved, sentinel"  # without its notes, any of these may have happened
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        notes = "\n".join(json.loads(metrics.read_text("utf-8"))["notes"])
    reading = dict(model.get("reading", {}))
    found = _ALWAYS | reading.get("found", {})
    for said, guess in _GUESSES.items():
        found |= guess if re.search(said, notes) else {}
    if "ambiguous" in notes:
        found.setdefault("decimal", "," if "; read as decimals" in notes else ".")
    if "Windows-1252" in notes:
        reading, found["decoding_errors"] = _WESTERN | reading, "replace"
    if found.pop("reader", None) != "3":  # it knew fewer sentinels, and took 30 days for a month
        found |= _FIRST_SENTINELS
        if model["clock"] and model["clock"]["months"]:
            found["months"] = True
        else:
            found.setdefault("date_order", "md")
    return reading | {"found": found}


def earlier_readings() -> Iterator[Config]:
    """The ways in which a run or a study may have read a file of which it has only a checksum."""
    guesses = {name: x for guess in _GUESSES.values() for name, x in guess.items()}
    readers: list[Config] = [{}, _FIRST_SENTINELS, _FIRST_SENTINELS | {"months": True}]
    marks: list[Config] = [{}, {"decimal": "."}, {"decimal": ","}]
    for reader, mark, encoding in itertools.product(readers, marks, ({}, _WESTERN)):
        errors = {"decoding_errors": "replace"} if encoding else {}
        yield encoding | {"found": _ALWAYS | guesses | reader | mark | errors}


def continued(stored: Config, asked: Config, usual: Config) -> tuple[Config, Config]:
    """The settings of a run and of the call that resumes it, for comparing them.

    Format 1 had fewer recipes. So where the call leaves today's `usual` recipe as it is, the run
    keeps its own.
    """
    if "warm_up" in stored:
        return stored, asked
    stored = stored | {"warm_up": 0.0}
    kept = {name: stored[name] for name in usual if name in stored and asked[name] == usual[name]}
    options = {name: x for name, x in asked["options"].items() if usual["options"].get(name) != x}
    return stored, asked | kept | {"options": stored.get("options", {}) | options}
