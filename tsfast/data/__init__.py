"""Reading users' files, and cutting series into windows."""

from tsfast.data.clock import Clock
from tsfast.data.options import DataError, Reading
from tsfast.data.reader import read_series
from tsfast.data.series import Series

__all__ = ["Clock", "DataError", "Reading", "Series", "read_series"]
