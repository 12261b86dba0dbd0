"""Fingerprints a series, and reads a file as the run or study that it continues read it."""

import contextlib
import hashlib
from typing import Any

import numpy as np

from tsfast.data import DataError, Series, read_series
from tsfast.data.grid import with_every_step
from tsfast.migrations.runs import earlier_readings
from tsfast.training.recipes import is_scored_unmended, split_for


def fingerprint(series: Series) -> str:
    digest = hashlib.sha256(np.ascontiguousarray(series.values).data)
    if series.observed is not None:
        digest.update(np.packbits(series.observed).data)
    digest.update(repr((series.columns, series.first_step, split_for(series))).encode())
    return digest.hexdigest()


def matching(series: Series, stored: str | None) -> Series | None:
    """The series, with or without rows for closed time, if it then has the stored fingerprint."""
    if fingerprint(series) == stored:
        return series
    return whole if stored and fingerprint(whole := with_every_step(series)) == stored else None


def _read(file: Any, stored: str | None, options: dict[str, Any]) -> Series:
    series = read_series(file, **options)
    if is_scored_unmended(series) and not options.get("missing") and fingerprint(series) != stored:
        return read_series(file, **options | {"keep_rows": True, "keep_sentinels": True})
    return series


def read_as_scored(file: Any, stored: str | None = None, **options: Any) -> Series:
    """`read_series`, except that a benchmark file keeps its rows and values as the papers do.

    Given the `stored` fingerprint of a run, it prefers a reading that has it.
    """
    for reading in [{}, *earlier_readings()] if stored else ():
        with contextlib.suppress(DataError):
            if series := matching(_read(file, stored, reading | options), stored):
                return series
    return _read(file, stored, options)
