"""What happened inside `tsfast.accelerating()`."""

import collections
import time

from torch import nn
from torch.optim import Optimizer

from tsfast.rewrite.report import Entry, Report

FUSED = "fused"
_MOST_REASONS = 4
_NOTABLE_SHARE, _FEWEST_STEPS = 0.3, 10
_PLAIN_NAMES = {"perceptron": "MLP"}


class Summary:
    """`print(summary)` gives the short form. It holds no model, so a finished trial is freed.

    Attributes:
        models: by the name of their class, the full report of each model that was found.
        notes: what was changed in a library, or could not be.
    """

    def __init__(self) -> None:
        self.models: dict[str, list[Report]] = {}
        self.notes: list[str] = []
        self._optimizers: dict[tuple[str, str], None] = {}
        self._steps, self._seconds = 0, 0.0
        self._seconds_outside = 0.0  # from an update to the next call of a model
        self._updated_at = self._called_at = 0.0

    def add_model(self, model: nn.Module, report: Report) -> None:
        self.models.setdefault(type(model).__name__, []).append(report)

    def add_optimizer(self, optimizer: Optimizer, outcome: str) -> None:
        self._optimizers[type(optimizer).__name__, outcome] = None

    def note_call(self) -> None:
        self._called_at = self._called_at or time.perf_counter()

    def note_update(self) -> None:
        now = time.perf_counter()
        if self._updated_at and self._called_at:
            self._steps += 1
            self._seconds += now - self._updated_at
            self._seconds_outside += self._called_at - self._updated_at
        self._updated_at, self._called_at = now, 0.0

    def __str__(self) -> str:
        lines = [line for name, found in self.models.items() for line in _described(name, found)]
        for name, outcome in self._optimizers:
            fused = "used torch's fused update, which plain PyTorch offers as fused=True"
            lines.append(f"{name}: {fused if outcome == FUSED else f'unchanged, as {outcome}'}")
        lines += self.notes
        share = self._seconds_outside / self._seconds if self._steps >= _FEWEST_STEPS else 0
        if share >= _NOTABLE_SHARE:
            lines.append(
                f"{share:.0%} of a step passed outside the model and the optimizer, as in the "
                "data loader or in logging. tsfast leaves that part as it is."
            )
        return "\n  ".join(["tsfast summary", *(lines or ["No model ran in this process."])])


def _described(name: str, reports: list[Report]) -> list[str]:
    title = name if len(reports) == 1 else f"{name} ({len(reports)} models)"
    calls = sum(counts["graph"] for report in reports for counts in report.calls.values())
    best = max(reports, key=lambda report: len(report.swapped))
    kinds = collections.Counter(_kind(entry) for entry in best.swapped)
    if kinds:
        outcome = "fused " + ", ".join(f"{count} × {kind}" for kind, count in kinds.most_common())
    elif calls:
        outcome = "nothing fused, as no pattern in it has a faster kernel"
    else:
        outcome = "nothing fused, as no call was captured (a shape must recur four times)"
    reasons: dict[tuple[str, str], list[str]] = {}
    for entry in best.skipped:
        reasons.setdefault((_kind(entry), entry.note), []).append(entry.name or "the model")
    lines = [f"{title}: {outcome}; {calls:,} calls ran a captured graph"]
    if captures := sum(report.captures for report in reports):
        seconds = sum(report.capture_seconds for report in reports)
        lines[0] += f"; {captures:,} capture{'s' * (captures > 1)} took {seconds:.2f} s"
    for (kind, note), places in list(reasons.items())[:_MOST_REASONS]:
        others = f" and {len(places) - 1} more" if len(places) > 1 else ""
        what = "" if kind == "graph" else f"the {kind} in "
        lines.append(f"  left {what}{places[0]}{others}: {note}")
    if len(reasons) > _MOST_REASONS:
        lines.append(f"  and {len(reasons) - _MOST_REASONS} more: see summary.models[{name!r}]")
    return lines


def _kind(entry: Entry) -> str:
    return _PLAIN_NAMES.get(entry.kind, entry.kind)
