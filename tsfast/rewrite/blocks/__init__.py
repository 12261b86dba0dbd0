"""Whole modules that no rule could find in a graph: exact shortcuts, and the papers' own modules.

A swap is a guess from a module's attributes. It replaces the nodes of one call of that module, and
only if they are smooth but for what the swap accounts for, and agree with it on random inputs.
"""

from torch import nn

from tsfast.rewrite.blocks import algebra, published
from tsfast.rewrite.blocks.experts import has_experts, replace_loops
from tsfast.rewrite.blocks.probing import replace_block
from tsfast.rewrite.blocks.swap import Block, Swap, Unfit
from tsfast.rewrite.capture.trace import Trace
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.report import Entry

SWAPS: tuple[Swap, ...] = (
    published.TimeEmbModel(),
    published.TFDNetModel(),
    published.TFDNetBlock(),
    published.Cycle(),
    algebra.Inception(),
    algebra.AutoCorrelation(),
    algebra.FourierBlock(),
    algebra.FourierCross(),
    algebra.LegendreStates(),
    algebra.LowestModes(),
)


def swaps_for(layer: nn.Module) -> list[Swap]:
    if type(layer).__module__.startswith(("tsfast.", "torch.")):
        return []
    return [swap for swap in SWAPS if swap.matches(layer)]


def is_block(layer: nn.Module) -> bool:
    return bool(swaps_for(layer)) or has_experts(layer)


def swap_blocks(graph: Graph, trace: Trace) -> bool:
    """Returns whether it swapped some, and only such as it proved for all shapes.

    Raises `Uncapturable` if a size in the graph still depends on values.
    """
    inputs = [node for node in graph.nodes() if node.op == "placeholder"]
    of_model = dict(zip(reversed(inputs), reversed(trace.values), strict=False))
    swapped_from, shape_free = len(trace.steps), []
    # From the last call to the first, so that a block's arguments are still in the graph.
    for call in sorted(trace.module_calls, key=lambda call: (-call.stop, call.start)):
        for swap in swaps_for(call.module) if call.stop <= swapped_from else ():
            try:
                block = Block(call, [*filter(graph.is_open, trace.steps[call.start : call.stop])])
                shape_free.append(replace_block(swap, block, graph, of_model))
            except Unfit as unfit:
                graph.report.skipped.append(Entry(call.path, swap.kind, str(unfit)))
            else:
                graph.report.swapped.append(Entry(call.path, swap.kind, swap.note))
                swapped_from = call.start
                break
    replace_loops(graph, of_model)
    return bool(shape_free) and all(shape_free) and len(shape_free) == len(graph.report.swapped)
