"""What the dispatchers of one model have in common."""

import threading
from collections.abc import Callable

from tsfast.rewrite.checkpoints import Recomputations
from tsfast.rewrite.options import Options
from tsfast.rewrite.report import Entry, Report
from tsfast.runtime.cache import Budget

# Nanoseconds for captures that have not paid yet, beside each module's first one in each mode.
_ALLOWANCE = 60e6

Mode = tuple[bool, bool]  # a module's `training`, and whether gradients are on


class Shared:
    ATTRIBUTE = "_tsfast_acceleration"  # of the model

    def __init__(self, options: Options, has_small_masks: bool) -> None:
        self.options, self.any_size = options, bool(options.graphs)
        self.has_small_masks = has_small_masks or self.any_size  # see `shared_masks`
        self.report, self.lock = Report(), threading.RLock()
        self.budget = Budget(_ALLOWANCE * (20 if self.any_size else 1))
        self.recomputations = Recomputations()
        self.inherited: set[str] = set()  # the graphs of the model that this one was copied from
        self.passing_refusals: list[tuple[str, Entry]] = []  # such as a lazy layer's, by path
        self.refused: dict[tuple[str, Mode], int] = {}  # how many calls such a module still waits
        self.expected_modes: set[Mode] = set()  # in which a module's first call is captured
        self.has_ended = False  # its `accelerating` block is over, but a recomputation may come
        self.on_call: Callable[[], None] | None = None  # as any of its modules is called

    def note_call(self) -> None:
        self.recomputations.note_call()
        if self.on_call:
            self.on_call()
