"""Model options whose natural value depends on the series."""

from typing import Any

from tsfast.data import Clock, Series
from tsfast.data.windows import Windows

HOUR, DAY = 3600, 86400


def natural_cycle(clock: Clock | None) -> int:
    """Steps in a day; for coarser data, in a week or a year. Without dates, 24."""
    if clock is None:
        return 24
    if clock.months:
        return max(1, 12 // clock.months)
    span = DAY if clock.seconds < DAY else 7 * DAY if clock.seconds < 7 * DAY else 364 * DAY
    return max(1, round(span / clock.seconds))


def options_from_data(
    model: str, series: Series, windows: Windows, given: dict[str, Any]
) -> dict[str, Any]:
    """The given options, with defaults added from the clock and the training rows."""
    cycle = natural_cycle(series.clock)
    found: dict[str, Any] = {}
    if model == "timeemb":  # one slot for each hour, where steps are shorter than that
        found["slots"] = [[24, cycle // 24] if cycle % 24 == 0 else [cycle, 1]]
    if model == "tfdnet-mk" and len(series.columns) >= 100:
        found["num_kernels"] = 16
    return {**found, **given}
