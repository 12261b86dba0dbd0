"""Builds a model with the options that suit a series."""

from typing import Any

import torch

from tsfast.data import Clock
from tsfast.data.clock import DAY
from tsfast.data.windows import Windows
from tsfast.models.composed import PRESETS
from tsfast.models.names import build_model, check_size_of
from tsfast.ops import extract_frequencies

FREQUENCIES = 10  # the paper's K


def natural_cycle(clock: Clock | None) -> int:
    """Steps in a day; for coarser data, in a week or a year. Without dates, 24."""
    if clock is None:
        return 24
    if clock.months:
        return max(1, int(12 // clock.months))
    if clock.open:  # a day if all open days match, or else a week
        counts = set(clock.week().sum(1).tolist()) - {0}
        return min(counts) if len(counts) == 1 and counts != {1} else int(clock.week().sum())
    span = DAY if clock.seconds < DAY else 7 * DAY if clock.seconds < 7 * DAY else 364 * DAY
    return max(1, round(span / clock.seconds))


def options_from_data(model: str, windows: Windows, given: dict[str, Any]) -> dict[str, Any]:
    """The given options, with defaults added from the clock and the training rows."""
    series, cycle = windows.series, natural_cycle(windows.series.clock)
    found: dict[str, Any] = {}
    if model == "timeemb":  # one slot for each hour, where steps are shorter than that
        found["slots"] = [[24, cycle // 24] if cycle % 24 == 0 else [cycle, 1]]
    if model == "tfdnet-mk" and len(series.columns) >= 100:
        found["num_kernels"] = 16
    if model in (*PRESETS, "composed"):
        found["cycle_len"] = cycle
    if model in ("fourier-transformer", "timesnet", "fedformer") and (clock := series.clock):
        found["step_seconds"] = clock.mean_seconds
    if model == "fourier-transformer":
        rows = windows.training_rows
        found["origin"] = int(series.step_numbers[rows // 2])
        if "omega" not in given and str(given.get("embedding", "fourier")).startswith("fourier"):
            count = max(1, min(FREQUENCIES, rows // 16, given.get("d_model", 512) // 2))
            found["omega"] = extract_frequencies(windows.values[:rows].cpu(), count).tolist()
    return {**found, **given}


def model_for(
    name: str, windows: Windows, given: dict[str, Any], seed: int
) -> tuple[torch.nn.Module, dict[str, Any]]:
    """A new model on the windows' device, and all of its options."""
    options = options_from_data(name, windows, given)
    sizes = windows.seq_len, windows.pred_len, len(windows.series.columns)
    check_size_of(name, *sizes, **options)
    torch.manual_seed(seed)
    return build_model(name, *sizes, **options).to(windows.values.device), options
