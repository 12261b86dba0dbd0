"""Fixtures: a small file, and the `tsfast` command run in this process."""

import pandas as pd
import pytest

from tsfast.cli import main
from tsfast.data.generated import generate_series


@pytest.fixture
def table():
    series = generate_series(500, 3)
    return pd.DataFrame(series.values, series.timestamps.rename("date"), series.columns)


@pytest.fixture
def file(table, tmp_path):
    table.to_csv(tmp_path / "series.csv")
    return tmp_path / "series.csv"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command that must succeed and returns its output; with `fails`, its one error line."""
    monkeypatch.chdir(tmp_path)

    def run(*args, fails=False):
        status = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert status == fails, err
        if not fails:
            return out
        (line,) = [line for line in err.splitlines() if not line.startswith("note:")]
        return line

    return run
