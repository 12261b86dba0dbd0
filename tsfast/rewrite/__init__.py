"""`tsfast.accelerate`: fused kernels for someone else's model, where they give the same results."""

from tsfast.migrations import pickles
from tsfast.rewrite.acceleration import accelerate, acceleration_report, undo_acceleration
from tsfast.rewrite.report import Entry, Report

__all__ = ["Entry", "Report", "accelerate", "acceleration_report", "undo_acceleration"]

pickles.register(__name__)
