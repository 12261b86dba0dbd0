"""Reading users' files, and cutting series into windows."""

from tsfast.data.reader import read_series
from tsfast.data.series import Clock, DataError, Series

__all__ = ["Clock", "DataError", "Series", "read_series"]
