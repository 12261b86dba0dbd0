"""The scores of attention that is written out: a matmul of queries and keys, then some steps.

They may be scaled, shifted, masked, and added to the scores of earlier layers. All of that is one
matmul of longer queries and keys, and a bias. Their tensors are nodes until the graph runs.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import Einsum
from tsfast.rewrite.patterns import View, anything, op, var, views
from tsfast.rewrite.values import hint

_SCALINGS = ("mul", "div")  # by a positive number, or by a tensor with one value for each query


class Step(NamedTuple):
    name: str  # a scaling, "add" for a bias, "join" for other scores, "fill" or "causal"
    operand: Any = None
    fill: float = -math.inf


class Scores(NamedTuple):
    q: View
    k: View
    steps: tuple[Step, ...] = ()

    def then(self, *step: Any) -> "Scores":
        return self._replace(steps=(*self.steps, Step(*step)))

    def terms(self) -> list["Scores"]:
        """These scores, and all those that were added to them."""
        joined = [step.operand for step in self.steps if step.name == "join"]
        return [self, *(term for other in joined for term in other.terms())]


@dataclass
class Folded:
    """Scores of `scale · q·kᵀ + bias`, or `fill` where the bias is +∞."""

    q: Tensor
    k: Tensor
    bias: Tensor | None = None
    causal: bool = False
    scale: float = 1.0
    fill: float = -math.inf

    def multiply(self, factor: Any) -> None:
        if isinstance(factor, Tensor):
            self.q = self.q * factor
        else:
            self.scale, self.fill = self.scale * factor, self.fill * factor
            self.bias = None if self.bias is None else self.bias * factor

    def add(self, bias: Tensor | None) -> None:
        if bias is not None and self.bias is not None:
            is_filled = (self.bias == math.inf) | (bias == math.inf)
            bias = (self.bias + bias).masked_fill(is_filled, math.inf)
        self.bias = self.bias if bias is None else bias

    def join(self, other: "Folded") -> None:
        """Puts the queries, and the keys, side by side along their features."""
        query = other.q if other.scale == self.scale else other.q * (other.scale / self.scale)
        tensors = self.q, query, self.k, other.k
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in tensors))
        heads = -3 if batch else -2  # they stay within the tokens, where a projection puts them
        wide = [x.expand(*batch, -1, -1).transpose(heads, -2) for x in tensors]
        self.q, self.k = (torch.cat(pair, -1).transpose(heads, -2) for pair in (wide[:2], wide[2:]))
        self.causal |= other.causal
        self.add(other.bias)


def fold(scores: Scores) -> Folded:
    found = Folded(scores.q.get(), scores.k.get())
    for name, x, fill in scores.steps:
        if name in _SCALINGS:
            found.multiply(x if name == "mul" else 1 / x)
        elif name == "add":
            found.add(x.float())
        elif name == "join":
            found.join(fold(x))
        elif name == "causal":
            found.causal = True
        else:
            bias = found.q.new_zeros((), dtype=torch.float32) if found.bias is None else found.bias
            found.bias, found.fill = torch.where(x, math.inf, bias), fill
    return found


def arranged(product: Einsum, i: int, wanted: str) -> View | None:
    """One of two factors, with its axes in the order of these letters."""
    letters = product.terms[i]
    fits = sorted(letters) == sorted(wanted) and len(set(letters)) == len(letters)
    if not fits or len(product.terms) != 2:
        return None
    return views(product.operands[i])[0].then(tuple(map(letters.index, wanted)))


_ABOVE_DIAGONAL = op.triu(anything.where(lambda x: nodes.op(x) == "ones"), 1)
_FILL = op.masked_fill(var.inner, var.mask, var.value)
_ARITHMETIC = var.inner + var.other | var.inner * var.other | var.inner / var.other


def _is_causal(mask: Node, scores: Node) -> bool:
    while nodes.op(mask) in ("to", "bool"):
        mask = nodes.first(mask)
    fits = nodes.same_sizes(nodes.shape(mask)[-2:], nodes.shape(scores)[-2:])
    return fits and any(_ABOVE_DIAGONAL.matches(mask))


def read(node: Node) -> Scores | None:
    def inner_of(x: Any) -> Scores | None:
        return read(x) if nodes.same_shape(x, node) else None

    if nodes.is_cast(node):
        return read(nodes.first(node))
    if product := nodes.read_einsum(node):
        return _read_queries_and_keys(product)
    for m in _FILL.matches(node):
        if isinstance(m.value, int | float) and m.value < math.inf and (inner := inner_of(m.inner)):
            causal = m.value == -math.inf and _is_causal(m.mask, node)
            return inner.then("causal") if causal else inner.then("fill", m.mask, float(m.value))
    for m in _ARITHMETIC.matches(node):
        if inner := inner_of(m.inner):
            return _read_arithmetic(nodes.op(node), inner, m.other, inner_of(m.other))
    return None


def _read_queries_and_keys(product: Einsum) -> Scores | None:
    result = product.result
    summed = "".join(set(product.terms[0]) - set(result))
    for i in (0, 1) if len(summed) == 1 else ():
        q = arranged(product, i, result[:-1] + summed)
        k = arranged(product, 1 - i, result[:-2] + result[-1] + summed)
        if q and k:
            return Scores(q, k)
    return None


def _read_arithmetic(name: str, inner: Scores, other: Any, scores: Scores | None) -> Scores | None:
    if scores:
        return inner.then("join", scores) if name == "add" else None
    if name == "add":  # a softmax ignores a constant shift
        return inner if nodes.is_number(other) else inner.then(name, other)
    if nodes.is_number(other):
        return inner.then(name, other) if hint(nodes.value(other)) > 0 else None
    per_query = nodes.same_sizes(nodes.shape(other)[-1:] or [1], [1])
    plain = all(step.name in (*_SCALINGS, "join") for x in inner.terms() for step in x.steps)
    return inner.then(name, other) if per_query and plain else None


def objection(scores: Scores) -> str | None:
    """The kernel fills with one value, after all else. Later steps leave only -∞ unchanged."""
    fills = [step for x in scores.terms() for step in x.steps if step.name in ("fill", "causal")]
    if all(step.fill == -math.inf for step in fills):
        return None
    if len(fills) > 1:
        return "it has a second mask beside one with a finite value"
    if [step for step in scores.steps if step.name not in _SCALINGS][-1] is not fills[0]:
        return "something is added to scores that were filled with a finite value"
    return None
