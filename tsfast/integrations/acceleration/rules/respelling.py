"""Functions that hide elementwise arithmetic, written out so that a formula can take it in."""

import functools
import operator
import re
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import argument, first, op

_FEWEST_VALUES = 1 << 17


def _aligned(x: Tensor, letters: str, result: str) -> Tensor:
    for letter in sorted(set(letters)):
        while letters.count(letter) > 1:
            a, b = letters.index(letter), letters.rindex(letter)
            x = x.diagonal(0, a, b)
            letters = letters[:a] + letters[a + 1 : b] + letters[b + 1 :] + letter
    x = nodes.permuted(x, tuple(letters.index(letter) for letter in result if letter in letters))
    index = tuple(slice(None) if letter in letters else None for letter in result)
    return x[index] if None in index else x


def multiplied(operands: Any, terms: list[str], result: str) -> Tensor:
    factors = (_aligned(x, term, result) for x, term in zip(operands, terms, strict=True))
    return functools.reduce(operator.mul, factors)


def normalized(x: Tensor, p: Any, axis: Any, eps: float) -> Tensor:
    return x / torch.linalg.vector_norm(x, p, axis, keepdim=True).clamp_min(eps)


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) not in ("einsum", "normalize") or not (value := nodes.example(node)).is_cpu:
        return
    if nodes.hint(value.numel()) < _FEWEST_VALUES:
        return
    if node.target is F.normalize and argument(node, 4, "out") is None:
        options = (argument(node, *at) for at in ((1, "p", 2.0), (2, "dim", 1), (3, "eps", 1e-12)))
        graph.replace("", node, normalized, first(node), *options, inline=True)
    elif op(node) == "einsum" and isinstance(equation := node.args[0], str):
        operands = node.args[1] if isinstance(node.args[1], list | tuple) else node.args[1:]
        if found := re.fullmatch(r"(\w+(?:,\w+)+)->(\w+)", equation.replace(" ", "")):
            terms, result = found[1].split(","), found[2]
            if {*"".join(terms)} == {*result}:  # nothing is summed
                graph.replace("", node, multiplied, operands, terms, result, inline=True)
