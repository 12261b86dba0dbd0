"""Reads a CSV file with an optional first column of dates."""

from pathlib import Path

import numpy as np
import pandas as pd

from tsfast.data.series import Clock, DataError, Series


def read_series(path: str | Path) -> Series:
    path = Path(path)
    if not path.is_file():
        raise DataError(f"{path}: no such file")
    try:
        table = pd.read_csv(path)
    except pd.errors.EmptyDataError:
        raise DataError(f"{path}: the file is empty") from None
    if len(table) < 2:
        raise DataError(f"{path}: the file is too short, with {len(table)} rows")
    timestamps, clock = None, None
    if not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        timestamps = pd.DatetimeIndex(pd.to_datetime(table.pop(table.columns[0])))
        clock = Clock(timestamps.to_series().diff().median().total_seconds())
    values = table.to_numpy(np.float64)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise DataError(f"{path}: NaN in column {table.columns[column]!r}, row {row + 1}")
    return Series(values, list(table.columns), timestamps, clock, name=path.stem)
