"""Moved to timing.py."""

from tsfast.host.timing import median_seconds as median_seconds
