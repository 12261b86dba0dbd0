"""Rules that find motifs in a captured graph by what its nodes do, and replace them by ops.

A rule is a module with `rewrite(graph, node)`, which is offered every node, the last first, and
calls `graph.replace` if the motif ends there. A rule earlier in `RULES` takes the larger motif.
"""

import copy

from torch import fx

from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.report import Entry, Report
from tsfast.integrations.acceleration.rules import (
    attention,
    circular,
    contraction,
    copies,
    dropout,
    formula,
    instance_norm,
    legendre,
    linear,
    moving_average,
    patches,
    perceptron,
    residual,
    respelling,
    stock_attention,
    unbind,
    unread,
    wide_convolution,
)

RULES = (
    *(unread, legendre, attention, stock_attention, patches, perceptron, residual, moving_average),
    *(instance_norm, circular, dropout, unbind, wide_convolution, linear, contraction, copies),
)


def apply_rules(module: fx.GraphModule, compiled: bool = False) -> tuple[fx.GraphModule, Report]:
    """A rewritten copy of the module, or the module itself, and what was done.

    A graph that will be `compiled` keeps its elementwise arithmetic.
    """
    try:
        graph = Graph(fx.GraphModule(module, copy.deepcopy(module.graph)))
        if why := graph.objection():
            return module, Report([], [Entry("", "graph", f"runs as it did: {why}")])
        for rule in RULES if compiled else (*RULES, respelling, formula):
            for node in reversed(graph.nodes()):
                if graph.is_alive(node) and node not in graph.ours:
                    rule.rewrite(graph, node)
        return graph.finish(), graph.report
    except Exception as error:  # someone else's code, spelled in a way that no rule foresaw
        why = f"runs as it did: the rules raised {type(error).__name__}: {str(error)[:100]}"
        return module, Report([], [Entry("", "graph", why)])
