"""Whole modules that no rule could find in a graph: exact shortcuts, and the papers' own modules.

A swap is a guess from a module's attributes. It replaces the nodes of one call of that module, and
only if they are smooth but for what the swap accounts for, and agree with it on random inputs.
"""

from torch import nn

from tsfast.rewrite.blocks import algebra, published
from tsfast.rewrite.blocks.experts import has_experts, replace_loops
from tsfast.rewrite.blocks.probing import replace_block
from tsfast.rewrite.blocks.swap import Block, Replacements, Swap, Unfit
from tsfast.rewrite.capture.trace import Trace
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


def swap_blocks(trace: Trace) -> Replacements:
    """Changes the trace's graph. Raises `Uncapturable` if a size in it still depends on values."""
    done, covered = Replacements(trace), 0
    for call in trace.module_calls:
        for swap in swaps_for(call.module) if call.start >= covered else ():
            try:
                replace_block(swap, Block(call, trace), done)
            except Unfit as unfit:
                done.report.skip(Entry(call.path, swap.kind, str(unfit)))
            else:
                done.report.swapped.append(Entry(call.path, swap.kind, swap.note))
                covered = call.stop
                break
    replace_loops(done)
    return done
