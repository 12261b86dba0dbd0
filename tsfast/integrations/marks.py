"""Step numbers from the calendar features that Time-Series-Library's loaders supply."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from tsfast.data.clock import DAY, MONDAY, Clock

_HOUR = 3600


class StepsFromMarks(nn.Module):
    """From x_mark `[B, L, features]` to step numbers `[B, L]`, as `tsfast.data` counts them.

    The marks hold no year. But a date and its weekday do not recur together within five years,
    so they name one day from `start` on. Later days map to an earlier year, at the right place in
    the week and in the year. The place within an hour comes from where the hour next changes.

    Args:
        scaled: the marks are those of `--embed timeF`, not the whole numbers of `--embed fixed`.
    """

    days: Tensor

    def __init__(self, start: pd.Timestamp, clock: Clock, scaled: bool) -> None:
        super().__init__()
        if clock.months:
            raise ValueError("calendar marks cannot number monthly steps")
        self.seconds, self.scaled = max(1, round(clock.seconds)), scaled
        dates = pd.date_range(start.tz_localize(None).normalize(), periods=28 * 366)
        place = dates.day_of_year - 1 if scaled else (dates.month - 1) * 31 + dates.day - 1
        keys, first = np.unique(place * 7 + dates.day_of_week, return_index=True)
        self.exact_until = dates[np.setdiff1d(np.arange(len(dates)), first)[0]]
        table = torch.zeros(372 * 7, dtype=torch.int64)
        table[keys] = torch.tensor((dates[first] - MONDAY).days.to_numpy())
        self.register_buffer("days", table, persistent=False)

    def forward(self, marks: Tensor) -> Tensor:
        needed = 3 if self.scaled and self.seconds >= DAY else 4
        if marks.shape[-1] < needed or marks.shape[1] * self.seconds < _HOUR:
            raise ValueError(
                f"x_mark has shape {list(marks.shape)}; step numbers need the calendar features of "
                "--freq h or finer, over at least an hour"
            )
        if self.scaled:
            columns = (-1, 365), (-3, 6), (-needed, 23)
            place, weekday, hours = (((marks[..., i] + 0.5) * n).round().long() for i, n in columns)
        else:
            month, day, weekday, hours = marks[..., :4].long().unbind(-1)
            place = (month - 1) * 31 + day - 1
        seconds = self.days[place[:, 0] * 7 + weekday[:, 0]] * DAY
        if self.seconds < DAY:
            seconds = seconds + hours[:, 0] * _HOUR
        if self.seconds < _HOUR:
            same_hour = (hours == hours[:, :1]).cumprod(1).sum(1)
            seconds = seconds + _HOUR - same_hour * self.seconds
        return seconds[:, None] // self.seconds + torch.arange(marks.shape[1], device=marks.device)
