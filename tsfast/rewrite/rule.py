"""What a rule declares, and how it is tried on a node."""

import enum
from typing import ClassVar

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import CostModel, Work, is_on_cpu
from tsfast.rewrite.graph import Call, Graph, Region
from tsfast.rewrite.patterns import Match, Pattern
from tsfast.rewrite.report import Entry
from tsfast.rewrite.verification import disagreement, keeps_dtypes

TOO_SMALL = "it would be no faster at these sizes"
CUDNN = "on a GPU, cuDNN runs it"


class Goal(enum.Flag):
    """How a graph will run."""

    EAGER = enum.auto()
    COMPILED = enum.auto()  # by Inductor
    FROZEN = enum.auto()  # as a plan


class Rule:
    """A pattern, the conditions under which it may be replaced, and its replacement."""

    pattern: ClassVar[Pattern]
    kind: ClassVar[str] = ""  # its name in a report, if it is worth one
    note: ClassVar[str] = ""
    goals: ClassVar[Goal] = Goal.EAGER | Goal.COMPILED | Goal.FROZEN
    is_common: ClassVar[bool] = False  # then a report does not list each match that it leaves
    # False where the replacement has an exact twin of each node, so a check could show nothing.
    needs_check: ClassVar[bool] = True
    uses_dots: ClassVar[bool] = False  # whether its matmuls take bfloat16 where torch's do
    goes_forward: ClassVar[bool] = False  # other rules try the last node first
    cpu_only: ClassVar[str] = ""  # the reason, if it is

    def objection(self, m: Match) -> str | None:
        """Why this match must be left alone, if there is a reason."""
        return None

    def replacement(self, m: Match) -> Call:
        raise NotImplementedError

    def work(self, m: Match) -> Work:
        """What the replacement takes, for `costs.CostModel`."""
        return Work()

    def apply(self, graph: Graph, costs: CostModel) -> None:
        """Replaces the first match that ends at each node, or reports why it could not."""
        for node in filter(graph.is_open, graph.nodes()[:: 1 if self.goes_forward else -1]):
            reasons = (self.attempt(graph, m, costs) for m in self.pattern.matches(node))
            reason = next(reasons, None)
            if reason and all(reasons) and self.kind and not self.is_common:
                graph.report.skipped.append(Entry(node.meta["path"], self.kind, reason))

    def attempt(self, graph: Graph, m: Match, costs: CostModel) -> str | None:
        """Replaces the match, or returns why not."""
        if self.cpu_only and not is_on_cpu([m.root]):
            return self.cpu_only
        if reason := self.objection(m):
            return reason
        call = self.replacement(m)
        region = Region(call, call.results or [m.root])
        if reason := graph.obstacle(region, costs.any_size):
            return reason
        gain = costs.gain(region.freed, region.results, self.work(m), self.uses_dots)
        if gain is None:
            return TOO_SMALL
        if self.needs_check and (reason := disagreement(region, call)):
            return reason
        if not keeps_dtypes(region, call):
            if any(x.meta["writes"] and nodes.is_half(x.meta["writes"][0]) for x in region.inner):
                return "it updates statistics in half precision"
            call = call.returning(region.dtypes(), in_float32=True)
        if self.kind:
            graph.report.swapped.append(Entry(region.path(), self.kind, self.note))
        graph.replace(region.results, region.inner, call)
        graph.saved_time += gain
        return None
