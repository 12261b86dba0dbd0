"""The headline cases in the form that `report.target_row` takes."""

from dataclasses import dataclass

from tsfast.bench.cases import Case
from tsfast.bench.headlines import HEADLINES


@dataclass(frozen=True)
class Target:
    """A case. The other fields are the caller's own, and no table shows them."""

    case: Case
    speedup: float = 1
    over_eager: bool = False
    memory: float | None = None


TARGETS = {name: Target(case) for name, case in HEADLINES.items()}
