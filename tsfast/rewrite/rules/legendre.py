"""One step of the filtered states of a Legendre memory. blocks/algebra.py names the two halves."""

from typing import Any

from torch.fx import Node

from tsfast.ops.legendre import legendre_memory
from tsfast.rewrite import nodes
from tsfast.rewrite.blocks.algebra import legendre_states, lowest_modes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, anything, reading, transposed
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.unbind import single_slice


def _arguments_of(function: Any, name: str, of: Pattern = anything) -> Pattern:
    return reading(lambda node: node.args if node.target is function else None, name, of)


def _whole(node: Node) -> bool | None:
    index = node.args[1] if nodes.op(node) == "getitem" else None
    whole = isinstance(index, tuple) and all(x in (slice(None), slice(0, None), ...) for x in index)
    return whole or None


class LegendreStep(Rule):
    kind, note = "LegendreMemory", "algebra"
    _STATES = transposed(_arguments_of(legendre_states, "system"), "inner")
    _FILTERED = _arguments_of(lowest_modes, "filter", reading(_whole, "whole", _STATES) | _STATES)
    pattern = reading(single_slice, "step", transposed(_FILTERED.private, "outer", private=True))
    needs_check = False  # each half has had its probe, and the original is slow

    def objection(self, m: Match) -> str | None:
        kept = [axis for axis in m.outer if axis != 3]
        if m.inner != (1, 2, 3, 0) or m.outer[m.step[0]] != 3 or kept != [0, 1, 2]:
            return "it does not take one step in time"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(legendre_memory, *m.system, *m.filter[1:], m.step[1])

    def work(self, m: Match) -> Work:
        return Work(kernels=0)
