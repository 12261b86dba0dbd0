"""Gives the layers of someone else's model fused kernels, where a probe finds them equal."""

from tsfast.integrations.acceleration.report import Entry, Report
from tsfast.integrations.acceleration.swapping import (
    accelerate,
    acceleration_report,
    undo_acceleration,
)

__all__ = ["Entry", "Report", "accelerate", "acceleration_report", "undo_acceleration"]
