"""A run of an earlier format reads its file by the guesses that it was trained with."""

import pandas as pd
import pytest

from tsfast.data import read_series
from tsfast.migrations import runs

DAYS = pd.date_range("2023-01-02", periods=40).strftime("%Y-%m-%d")
HOURS = ",".join(f"{hour:02}:00" for hour in range(4))


def daily(header, *cells):
    return "\n".join([header, *(f"{day},{cells[i % len(cells)]}" for i, day in enumerate(DAYS))])


# The file, a note of the run, and the names and last values that its reader gave.
CASES = {
    "code page": (daily("date,Größe", 2), "read as Windows-1252", ["Größe"], [2]),
    "repeats": (daily("d,s,y", "a,9") + f"\n{DAYS[-1]},b,1", "averaged 1 row", ["y"], [5]),
    "sentinel": (daily("date,y", 2, 3, 99.99), "99.99 looks like a sentinel", ["y"], [2]),
    "points": (daily("date,y", 998, 1.002), "", ["y"], [1.002]),
    "suffix": (daily("date,y,volume", "2,1.5K"), "", ["y"], [2]),
    "month codes": ("year,period,y\n2020,M01,5\n2020,M02,3", "", ["year", "y"], [2020, 3]),
    "times of day": (daily(f"date,{HOURS}", "1,2,3,4"), "", HOURS.split(","), [1, 2, 3, 4]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_notes_of_format_2_become_its_reading(tmp_path, name):
    content, note, columns, last = CASES[name]
    (tmp_path / "f.csv").write_text(content, "cp1252")
    (tmp_path / "metrics.json").write_text(f'{{"notes": ["{note}"]}}')
    config = runs.upgraded(tmp_path / "model", 2, {"reading": {"found": {"reader": "3"}}})
    series = read_series(tmp_path / "f.csv", **config["reading"])
    assert (series.columns, series.values[-1].tolist()) == (columns, last)
