"""A matrix product written out: two tensors broadcast against each other, multiplied and summed."""

import string
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op, unexpanded

_LEAST_GROWTH = 8  # of the products over the larger factor


def _factor(node: Node) -> tuple[Node, int]:
    """What was broadcast, and the power that it was then raised to."""
    raised = op(node) == "pow" and nodes.is_tensor(first(node)) and type(node.args[-1]) is int
    return (unexpanded(first(node)), node.args[-1]) if raised else (unexpanded(node), 1)  # type: ignore[return-value]


def contract(factors: Any, equation: str, kept: list[int]) -> Tensor:
    with torch.autocast(factors[0][0].device.type, enabled=False):  # which spares a plain sum
        y = torch.einsum(equation, *(x if power == 1 else x**power for x, power in factors))
    for axis in kept:
        y = y.unsqueeze(axis)
    return y


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) != "sum" or not (found := nodes.summed_axes(node)):
        return
    product, (axes, keeps) = first(node), found
    if op(product) != "mul" or product.kwargs or not all(map(nodes.is_tensor, product.args)):
        return
    factors, whole = [*map(_factor, product.args)], nodes.example(product)
    values = [nodes.example(x) for x, _ in factors]
    if len(product.users) > 1 or any(x.dtype != torch.float32 for x in values):
        return
    if nodes.hint(whole.numel()) < _LEAST_GROWTH * max(nodes.hint(x.numel()) for x in values):
        return
    if not nodes.is_spanned(whole, values):
        return
    letters = string.ascii_letters[: whole.dim()]
    result = "".join(letter for axis, letter in enumerate(letters) if axis not in axes)
    equation = ",".join(letters[whole.dim() - x.dim() :] for x in values) + f"->{result}"
    graph.replace("summed product", node, contract, factors, equation, sorted(axes) * keeps)
