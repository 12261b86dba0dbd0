"""The scores of attention that is written out, as a tree of the steps that led to them.

They may be scaled, shifted, masked, and added to the scores of earlier layers. All of that is one
matmul of longer queries and keys, and a bias. The tensors in a tree are nodes until the graph runs.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import Einsum, read_einsum
from tsfast.rewrite.patterns import View, anything, op, var
from tsfast.rewrite.values import hint

Scores = Any  # one of the classes below


class Parts(NamedTuple):
    """Scores of `scale · q·kᵀ + bias`, or `fill` where the bias is +∞."""

    q: Tensor
    k: Tensor
    scale: float = 1.0
    bias: Tensor | None = None
    causal: bool = False
    fill: float = -math.inf

    def shifted(self, bias: Tensor | None) -> "Parts":
        if bias is None or self.bias is None:
            return self._replace(bias=self.bias if bias is None else bias)
        marked = (self.bias == math.inf) | (bias == math.inf)
        return self._replace(bias=(self.bias + bias).masked_fill(marked, math.inf))

    def joined(self, other: "Parts") -> "Parts":
        query = other.q if other.scale == self.scale else other.q * (other.scale / self.scale)
        tensors = self.q, query, self.k, other.k
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in tensors))
        heads = -3 if batch else -2  # they stay within the tokens, where a projection puts them
        wide = [x.expand(*batch, -1, -1).transpose(heads, -2) for x in tensors]
        q, k = (torch.cat(pair, -1).transpose(heads, -2) for pair in (wide[:2], wide[2:]))
        return Parts(q, k, self.scale, self.shifted(other.bias).bias, self.causal or other.causal)


class Product(NamedTuple):
    q: View
    k: View

    def parts(self) -> Parts:
        return Parts(self.q.get(), self.k.get())


class Scaled(NamedTuple):
    """By a positive number, or by a tensor with one value for each query."""

    inner: Scores
    factor: Any
    divides: bool

    def parts(self) -> Parts:
        parts, factor = self.inner.parts(), 1 / self.factor if self.divides else self.factor
        if isinstance(factor, Tensor):
            return parts._replace(q=parts.q * factor)
        bias = None if parts.bias is None else parts.bias * factor
        return parts._replace(scale=parts.scale * factor, bias=bias, fill=parts.fill * factor)


class Shifted(NamedTuple):
    inner: Scores
    bias: Any

    def parts(self) -> Parts:
        return self.inner.parts().shifted(self.bias.float())


class Filled(NamedTuple):
    inner: Scores
    mask: Any
    value: float

    def parts(self) -> Parts:
        parts = self.inner.parts()
        bias = parts.q.new_zeros((), dtype=torch.float32) if parts.bias is None else parts.bias
        return parts._replace(bias=torch.where(self.mask, math.inf, bias), fill=self.value)


class Causal(NamedTuple):
    inner: Scores

    def parts(self) -> Parts:
        return self.inner.parts()._replace(causal=True)


class Sum(NamedTuple):
    inner: Scores
    other: Scores

    def parts(self) -> Parts:
        return self.inner.parts().joined(self.other.parts())


def read_product(node: Any) -> Einsum | None:
    """A matmul or an einsum of two tensors."""
    if not nodes.is_tensor(node):
        return None
    for m in op.matmul(var.a, var.b).matches(node):
        if nodes.rank(m.a) == nodes.rank(m.b) == nodes.rank(node):
            batch = "abcdefgh"[: nodes.rank(node) - 2]
            return Einsum([m.a, m.b], [batch + "xz", batch + "zy"], batch + "xy")
    found = read_einsum(node)
    return found if found and len(found.operands) == 2 else None


def arranged(product: Einsum, i: int, wanted: str) -> View | None:
    """One factor with its axes in the order of these letters."""
    letters = product.terms[i]
    if sorted(letters) != sorted(wanted) or len(set(letters)) != len(letters):
        return None
    return View(*nodes.source(product.operands[i])).then(tuple(map(letters.index, wanted)))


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
    if product := read_product(node):
        return _read_queries_and_keys(product)
    for m in _FILL.matches(node):
        if isinstance(m.value, int | float) and m.value < math.inf and (inner := inner_of(m.inner)):
            causal = m.value == -math.inf and _is_causal(m.mask, node)
            return Causal(inner) if causal else Filled(inner, m.mask, float(m.value))
    for m in _ARITHMETIC.matches(node):
        if inner := inner_of(m.inner):
            return _read_arithmetic(nodes.op(node), inner, m.other, inner_of(m.other))
    return None


def _read_queries_and_keys(product: Einsum) -> Product | None:
    result = product.result
    summed = "".join(set(product.terms[0]) - set(result))
    for i in (0, 1) if len(summed) == 1 else ():
        q = arranged(product, i, result[:-1] + summed)
        k = arranged(product, 1 - i, result[:-2] + result[-1] + summed)
        if q and k:
            return Product(q, k)
    return None


def _read_arithmetic(name: str, inner: Scores, other: Any, scores: Scores | None) -> Scores | None:
    if scores:
        return Sum(inner, scores) if name == "add" else None
    if name == "add":  # a softmax ignores a constant shift
        return inner if nodes.is_number(other) else Shifted(inner, other)
    if nodes.is_number(other):
        return Scaled(inner, other, name == "div") if hint(nodes.value(other)) > 0 else None
    per_query = nodes.same_sizes(nodes.shape(other)[-1:] or [1], [1])
    plain = all(type(step) in (Product, Scaled, Sum) for step in _steps(inner))
    return Scaled(inner, other, name == "div") if per_query and plain else None


def _steps(scores: Scores) -> Iterator[Scores]:
    """From the last back to the first."""
    yield scores
    for name in ("inner", "other"):
        if name in scores._fields:
            yield from _steps(getattr(scores, name))


def factors(scores: Scores) -> list[View]:
    """All the queries and keys."""
    return [x for step in _steps(scores) if type(step) is Product for x in step]


def objection(scores: Scores) -> str | None:
    """The kernel fills with one value, after all else. Later steps leave only -∞ unchanged."""
    steps = [step for step in _steps(scores) if type(step) is not Scaled]
    fills = [step for step in steps if type(step) in (Filled, Causal)]
    finite = [step for step in fills if type(step) is Filled and step.value > -math.inf]
    if finite and len(fills) > 1:
        return "it has a second mask beside one with a finite value"
    if finite and steps[0] is not finite[0]:
        return "something is added to scores that were filled with a finite value"
    return None
