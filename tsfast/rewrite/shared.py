"""What the dispatchers of one model have in common."""

import threading

from tsfast.rewrite.checkpoints import Recomputations
from tsfast.rewrite.options import Options
from tsfast.rewrite.report import Report
from tsfast.runtime.cache import Budget

# Nanoseconds for captures that have not paid yet, beside each module's first one in each mode.
_ALLOWANCE = 45e6

Mode = tuple[bool, bool]  # a module's `training`, and whether gradients are on


class Shared:
    ATTRIBUTE = "_tsfast_acceleration"  # of the model

    def __init__(self, options: Options, has_small_masks: bool) -> None:
        self.options, self.any_size = options, bool(options.graphs)
        self.has_small_masks = has_small_masks or self.any_size  # see `shared_masks`
        self.report, self.lock = Report(), threading.RLock()
        self.budget = Budget(_ALLOWANCE * (30 if self.any_size else 1))
        self.recomputations = Recomputations()
        self.refused: dict[tuple[str, Mode], int] = {}  # by path: the calls before another attempt
        self.attempted: set[tuple[str, Mode, bool]] = set()  # a path, and whether for a range
        self.expected_modes: set[Mode] = set()  # in which a module's first call is captured
