"""A matmul written out: two tensors broadcast against each other, multiplied and summed."""

import string

import torch
from torch import Tensor

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, op, reading, tensor, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.expansion import aligned


def contract(a: Tensor, b: Tensor, terms: str, result: str, kept: str) -> Tensor:
    with torch.autocast(a.device.type, enabled=False):  # which spares a plain sum
        return aligned(torch.einsum(f"{terms}->{result}", a.float(), b.float()), result, kept)


class SummedProduct(Rule):
    kind = "summed product"
    _PRODUCT = op.mul(tensor.a, tensor.b).private.named("product")
    _SUM = reading(nodes.summed_axes, [var.axes, var.keeps], _PRODUCT)
    pattern = _SUM.where(lambda x: nodes.op(x) == "sum")
    is_common = True

    def objection(self, m: Match) -> str | None:
        if not all(nodes.dtype(x).is_floating_point for x in (m.a, m.b)):
            return "one of its factors is not real"
        if nodes.count(m.product) in (nodes.count(m.a), nodes.count(m.b)):
            return "neither factor is used more than once"
        return None

    def replacement(self, m: Match) -> Call:
        letters = string.ascii_letters[: nodes.rank(m.product)]
        terms = [letters[len(letters) - nodes.rank(x) :] for x in (m.a, m.b)]
        result = "".join(letter for axis, letter in enumerate(letters) if axis not in m.axes)
        return Call(contract, m.a, m.b, ",".join(terms), result, letters if m.keeps else result)

    def work(self, m: Match) -> Work:
        larger = max(nodes.count(m.a), nodes.count(m.b))
        # einsum copies its operands, and torch's sum starts a loop for each result.
        return Work(kernels=0, operators=4, values=7 * larger, loops=-10 * nodes.count(m.root))
