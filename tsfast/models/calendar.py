"""The two calendar embeddings that the frequency-constrained method is compared with."""

import torch
from torch import Tensor, nn

from tsfast.ops.core.constants import HoldsTables
from tsfast.ops.patch import sinusoidal_positions

_COUNTS = (60, 24, 7, 31, 12, 366)


def calendar_fields(t: Tensor, step_seconds: float) -> Tensor:
    """`[..., 6]`: minute, hour, weekday, day of month, month and day of year, all from zero."""
    minutes = (t.double() * step_seconds / 60).floor().long()
    days = minutes // 1440  # from Monday, 5 January 1970
    # Years that begin in March end on their leap day, and repeat after 146,097 days.
    of_era = (days + 719_472) % 146_097
    year = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    of_year = of_era - (365 * year + year // 4 - year // 100)
    month = (5 * of_year + 2) // 153
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year == 0))
    from_january = torch.where(month < 10, of_year + 59 + leap.long(), of_year - 306)
    day = of_year - (153 * month + 2) // 5
    fields = minutes % 60, minutes // 60 % 24, days % 7, day, (month + 2) % 12, from_january
    return torch.stack(fields, -1)


class FixedEmbedding(HoldsTables):
    """The sum of a sinusoidal code for each of minute, hour, weekday, day and month."""

    table: Tensor

    def __init__(self, d_model: int, step_seconds: float) -> None:
        super().__init__()
        self.step_seconds, self.d_model = step_seconds, d_model
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        return {"table": sinusoidal_positions(60, self.d_model)}

    def forward(self, t: Tensor, value: Tensor, position: Tensor) -> Tensor:
        codes = self.table.to(value.device)[calendar_fields(t, self.step_seconds)[..., :5]]
        return value + position + codes.sum(-2)


class CalendarEmbedding(HoldsTables):
    """A linear map of the calendar fields, each scaled to [-0.5, 0.5]."""

    last: Tensor

    def __init__(self, d_model: int, step_seconds: float) -> None:
        super().__init__()
        self.step_seconds, self.project = step_seconds, nn.Linear(len(_COUNTS), d_model, bias=False)
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        return {"last": torch.tensor(_COUNTS) - 1}

    def forward(self, t: Tensor, value: Tensor, position: Tensor) -> Tensor:
        features = calendar_fields(t, self.step_seconds) / self.last - 0.5
        return value + position + self.project(features.to(value.dtype))
