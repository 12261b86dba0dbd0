"""One step of the filtered states of a Legendre memory. blocks/algebra.py finds the two halves."""

from typing import Any

from torch import Tensor

from tsfast.ops.legendre import legendre_memory
from tsfast.reference import legendre
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, anything, reading, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.unbind import single_slice


def real_and_imaginary(weights: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Of a complex weight that is held whole, or as a pair."""
    return (weights[0].real, weights[0].imag) if len(weights) == 1 else (weights[0], weights[1])


def lowest_modes(x: Tensor, weights: list[Tensor]) -> Tensor:
    return legendre.lowest_modes(x, *real_and_imaginary(weights))


def memory_step(x: Tensor, transition: Tensor, gain: Tensor, weights: Any, step: int) -> Tensor:
    return legendre_memory(x, transition, gain, *real_and_imaginary(weights), step)


def _arguments_of(function: Any, wanted: Any, of: Pattern = anything) -> Pattern:
    return reading(lambda node: node.args if node.target is function else None, wanted, of)


class LegendreStep(Rule):
    kind, note = "LegendreMemory", "algebra"
    _STATES = _arguments_of(legendre.legendre_states, var.system).transposed("inner")
    _FILTERED = _arguments_of(lowest_modes, [anything, var.weights], _STATES)
    pattern = single_slice(_FILTERED.private.transposed("outer", private=True))
    needs_check = False  # each half has had its probe, and the original is slow

    def objection(self, m: Match) -> str | None:
        kept = [axis for axis in m.outer if axis != 3]
        if m.inner != (1, 2, 3, 0) or m.outer[m.axis] != 3 or kept != [0, 1, 2]:
            return "it does not take one step in time"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(memory_step, *m.system, m.weights, m.position)

    def work(self, m: Match) -> Work:
        return Work(kernels=0)
