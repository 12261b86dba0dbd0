"""What `accelerate` did."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tsfast.host.tables import markdown_table

OTHER_MASKS = "dropout keeps its rate, but draws other masks"


class Entry(NamedTuple):
    """A module's path or a line of its code, what it looked like, and a remark or the reason."""

    name: str
    kind: str
    note: str


@dataclass(frozen=True)
class Report:
    swapped: list[Entry] = field(default_factory=list)
    skipped: list[Entry] = field(default_factory=list)

    def extend(self, other: "Report") -> None:
        self.swapped.extend(other.swapped)
        self.skipped.extend(entry for entry in other.skipped if entry not in self.skipped)

    def __str__(self) -> str:
        rows = [
            {
                "module": entry.name or "(the model)",
                "kind": entry.kind,
                "result": result,
                "note": entry.note,
            }
            for result, entries in (("swapped", self.swapped), ("skipped", self.skipped))
            for entry in entries
        ]
        return markdown_table(rows) if rows else "No layer looked like one that tsfast has."
