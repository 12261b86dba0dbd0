"""What `accelerate` has done so far."""

import collections
from dataclasses import dataclass, field
from typing import NamedTuple

from tsfast.host.tables import markdown_table


class Entry(NamedTuple):
    """A module's path or a line of its code, what it looked like, and a remark or the reason."""

    name: str
    kind: str
    note: str


@dataclass
class Report:
    """What `accelerate` did to a model. It updates as the model runs.

    Attributes:
        swapped: what runs on tsfast's kernels.
        skipped: what runs as it did, and why.
        graphs: each rewritten graph as Python, by its module and the shapes that it serves.
        calls: how many calls ran a `"graph"`, and how many `"python"`, by the module's path.
        captures: how many calls were traced, with or without success.
        capture_seconds: what those calls took in all, with the rewriting and the checks.
    """

    swapped: list[Entry] = field(default_factory=list)
    skipped: list[Entry] = field(default_factory=list)
    graphs: dict[str, str] = field(default_factory=dict)
    calls: dict[str, dict[str, int]] = field(default_factory=dict)
    captures: int = 0
    capture_seconds: float = 0.0

    def extend(self, other: "Report") -> None:
        """Adds the new entries. Another capture of the same code finds the same patterns again."""
        fresh = collections.Counter(other.swapped) - collections.Counter(self.swapped)
        self.swapped.extend(fresh.elements())
        self.skipped.extend(x for x in dict.fromkeys(other.skipped) if x not in self.skipped)

    def __str__(self) -> str:
        rows = [
            {"module": name or "(the model)", "kind": kind, "result": result, "note": note}
            for result, entries in (("swapped", self.swapped), ("skipped", self.skipped))
            for name, kind, note in entries
        ]
        ran = sum(counts["graph"] for counts in self.calls.values())
        if self.graphs:
            found = "" if rows else "None of their patterns has a faster kernel. "
            status = (
                f"Graphs captured: {len(self.graphs)}, in {self.capture_seconds:.2f} s. "
                f"{found}Calls that ran one: {ran}."
            )
        else:
            status = "No graph has been captured yet. That happens once an input shape recurs."
        return f"{markdown_table(rows)}\n\n{status}" if rows else status
