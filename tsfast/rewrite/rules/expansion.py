"""Functions that hide elementwise arithmetic, written out so that a formula can take it in."""

import functools
import operator
from typing import Any

import torch
from torch import Tensor

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, op, reading, tensor, var
from tsfast.rewrite.rule import Goal, Rule


def aligned(x: Tensor, letters: str, result: str) -> Tensor:
    """x, whose axes have these letters, as it broadcasts to an einsum's result."""
    for letter in sorted(set(letters)):
        while letters.count(letter) > 1:
            a, b = letters.index(letter), letters.rindex(letter)
            x = x.diagonal(0, a, b)
            letters = letters[:a] + letters[a + 1 : b] + letters[b + 1 :] + letter
    x = nodes.permuted(x, tuple(letters.index(letter) for letter in result if letter in letters))
    index = tuple(slice(None) if letter in letters else None for letter in result)
    return x[index] if None in index else x


def multiplied(operands: Any, terms: list[str], result: str) -> Tensor:
    factors = (aligned(x, term, result) for x, term in zip(operands, terms, strict=True))
    return functools.reduce(operator.mul, factors)


def normalized(x: Tensor, p: Any, axis: Any, eps: float) -> Tensor:
    return x / torch.linalg.vector_norm(x, p, axis, keepdim=True).clamp_min(eps)


class _Expansion(Rule):
    goals = Goal.EAGER | Goal.FROZEN
    cpu_only = "formulas run on a CPU only"

    def work(self, m: Match) -> Work:
        return Work(operators=3, values=-nodes.count(m.root))  # if a formula then takes it in


class Normalize(_Expansion):
    pattern = op.normalize(tensor.x, var.order, var.dim, var.eps)

    def replacement(self, m: Match) -> Call:
        return Call(normalized, m.x, m.order, m.dim, m.eps, inline=True)


class OuterProduct(_Expansion):
    pattern = reading(nodes.read_einsum, "einsum")

    def objection(self, m: Match) -> str | None:
        sums = {*"".join(m.einsum.terms)} != {*m.einsum.result}
        return "it sums over an axis" if sums else None

    def replacement(self, m: Match) -> Call:
        return Call(multiplied, *m.einsum, inline=True)
