"""A matmul written out: two tensors broadcast against each other, multiplied and summed."""

import string
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, op, reading, tensor
from tsfast.rewrite.rule import Rule


class Factor(NamedTuple):
    """What was broadcast, and the power that it was then raised to."""

    base: Any
    power: int


def _factor(node: Node) -> Factor:
    given = nodes.arguments(node) if nodes.op(node) == "pow" else None
    if given and nodes.is_tensor(given["input"]) and type(given["exponent"]) is int:
        return Factor(nodes.unexpanded(given["input"]), given["exponent"])
    return Factor(nodes.unexpanded(node), 1)


def contract(factors: list[Factor], equation: str, kept: list[int]) -> Tensor:
    operands = [x.float() if power == 1 else x.float() ** power for x, power in factors]
    with torch.autocast(operands[0].device.type, enabled=False):  # which spares a plain sum
        y = torch.einsum(equation, *operands)
    for axis in kept:
        y = y.unsqueeze(axis)
    return y


class SummedProduct(Rule):
    kind = "summed product"
    _PRODUCT = op.mul(tensor.a, tensor.b).private.named("product")
    pattern = reading(nodes.summed_axes, "summed", _PRODUCT).where(lambda x: nodes.op(x) == "sum")
    is_common = True

    def objection(self, m: Match) -> str | None:
        bases = [_factor(x).base for x in (m.a, m.b)]
        if not all(nodes.dtype(x).is_floating_point for x in bases):
            return "one of its factors is not real"
        if not nodes.is_spanned(m.product, bases):
            return "one of its axes is only an expansion"
        if nodes.count(m.product) in map(nodes.count, bases):
            return "neither factor is used more than once"
        return None

    def replacement(self, m: Match) -> Call:
        factors, (axes, keeps) = [_factor(m.a), _factor(m.b)], m.summed
        letters = string.ascii_letters[: nodes.rank(m.product)]
        terms = [letters[len(letters) - nodes.rank(x.base) :] for x in factors]
        result = "".join(letter for axis, letter in enumerate(letters) if axis not in axes)
        return Call(contract, factors, f"{','.join(terms)}->{result}", sorted(axes) * keeps)

    def work(self, m: Match) -> Work:
        larger = max(nodes.count(_factor(x).base) for x in (m.a, m.b))
        # einsum copies its operands, and torch's sum starts a loop for each result.
        return Work(kernels=0, operators=4, values=7 * larger, loops=-10 * nodes.count(m.root))
