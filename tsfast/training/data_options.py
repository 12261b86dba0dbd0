"""Model options whose natural value depends on the series."""

from typing import Any

from tsfast.data import Clock, Series
from tsfast.data.windows import Windows
from tsfast.models.composed import PRESETS
from tsfast.ops import extract_frequencies

DAY, MONTH = 86400, 2_629_746
FREQUENCIES = 10  # the paper's K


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
    if model in (*PRESETS, "composed"):
        found["cycle_len"] = cycle
    if model == "fourier-transformer":
        rows, clock = windows.training_rows, series.clock
        found["origin"] = series.first_step + rows // 2
        if clock:
            found["step_seconds"] = clock.seconds or clock.months * MONTH
        if "omega" not in given and str(given.get("embedding", "fourier")).startswith("fourier"):
            count = max(1, min(FREQUENCIES, rows // 16, given.get("d_model", 512) // 2))
            found["omega"] = extract_frequencies(windows.values[:rows].cpu(), count).tolist()
    return {**found, **given}
