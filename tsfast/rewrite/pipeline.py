"""From a captured graph to its rewritten form, for `accelerate`, `freeze` and `torch.compile`."""

from tsfast.rewrite.costs import CostModel
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.layouts import restore_layouts
from tsfast.rewrite.rule import Goal
from tsfast.rewrite.rules import RULES


def rewrite(graph: Graph, goal: Goal, any_size: bool = False) -> None:
    """Applies the rules that pay, or with `any_size` all that are valid."""
    costs = CostModel(goal is Goal.FROZEN, any_size)
    for rule in (rule for rule in RULES if goal in rule.goals):
        for node in graph.nodes() if rule.goes_forward else reversed(graph.nodes()):
            if graph.is_open(node) and (entry := rule.apply(graph, node, costs)):
                graph.report.skipped.append(entry)
    graph.report.swapped.reverse()
    graph.report.skipped.reverse()
    restore_layouts(graph)
