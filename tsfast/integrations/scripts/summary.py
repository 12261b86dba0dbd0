"""What happened inside `tsfast.accelerating()`."""

import collections

from tsfast.rewrite.report import Entry, Report
from tsfast.rewrite.rules.mlp import MLP

_MOST_REASONS = 4


class Summary:
    """`print(summary)` gives the short form. It holds no model, so a finished trial is freed.

    Attributes:
        models: by the name of their class, the full report of each model that was found.
        notes: what was changed in an optimizer or a library, or could not be.
    """

    def __init__(self) -> None:
        self.models: dict[str, list[Report]] = {}
        self.notes: list[str] = []

    def note(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def __str__(self) -> str:
        lines = [line for name, found in self.models.items() for line in _described(name, found)]
        lines = [*lines, *self.notes] or ["No model ran that needed accelerating."]
        return "\n  ".join(["tsfast summary", *lines])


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
        outcome = "nothing fused, as no call ran a graph"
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
    return "MLP" if entry.kind == MLP.kind else entry.kind
