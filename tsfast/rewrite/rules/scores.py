"""The scores of attention that is written out: a matmul of queries and keys, then some steps.

They may be scaled, shifted, masked, and added to the scores of earlier layers. They are read as a
list of terms, which become one matmul of longer queries and keys, and one bias.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.nodes import Einsum
from tsfast.rewrite.patterns import View, anything, op, var, views
from tsfast.rewrite.values import hint

Scalings = tuple[tuple[str, Any], ...]  # "mul" or "div", and by what


class Term(NamedTuple):
    """A part of the scores, with its scalings. Its tensors are nodes until the graph runs."""

    kind: str  # "matmul", "bias", "shift", "fill" or "causal"
    operand: Any = None  # the views of q and k, a tensor, a number, or a mask
    fill: float = -math.inf
    by_numbers: Scalings = ()  # which are positive
    by_tensors: Scalings = ()  # which have one value for each query


def _scaled(x: Any, scalings: Scalings) -> Any:
    for name, factor in scalings:
        x = x * (factor if name == "mul" else 1 / factor)
    return x


def of_kind(terms: list[Term], *kinds: str) -> list[Term]:
    return [term for term in terms if term.kind in kinds]


def as_one_matmul(terms: list[Term]) -> tuple[Tensor, Tensor, float]:
    """The queries, the keys and their scale. Several lie side by side along their features."""
    queries, keys, scales = [], [], []
    for term in of_kind(terms, "matmul"):
        scales.append(_scaled(1.0, term.by_numbers))
        q = _scaled(term.operand[0].get(), term.by_tensors)
        queries.append(q if scales[-1] == scales[0] else q * (scales[-1] / scales[0]))
        keys.append(term.operand[1].get())
    if len(keys) == 1:
        return queries[0], keys[0], scales[0]
    batch = torch.broadcast_shapes(*(x.shape[:-2] for x in (*queries, *keys)))
    heads = -3 if batch else -2  # they stay within the tokens, where a projection puts them
    wide = [[x.expand(*batch, -1, -1).transpose(heads, -2) for x in xs] for xs in (queries, keys)]
    q, k = (torch.cat(parts, -1).transpose(heads, -2) for parts in wide)
    return q, k, scales[0]


def as_one_bias(terms: list[Term]) -> tuple[Tensor | None, float]:
    """The bias, and the score that stands where it is +∞. A softmax ignores a shift of both."""
    biases = [_scaled(x.operand.float(), x.by_numbers) for x in of_kind(terms, "bias")]
    bias, fill = functools.reduce(torch.add, biases) if biases else None, -math.inf
    for term in of_kind(terms, "fill"):
        bias = term.operand.new_zeros((), dtype=torch.float32) if bias is None else bias
        shift = sum(_scaled(x.operand, x.by_numbers) for x in of_kind(terms, "shift"))
        bias = torch.where(term.operand, math.inf, bias)
        fill = _scaled(term.fill, term.by_numbers) - shift
    return bias, fill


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


def read(node: Node) -> list[Term] | None:
    def terms_of(x: Any) -> list[Term] | None:
        return read(x) if nodes.same_shape(x, node) else None

    if nodes.is_cast(node):
        return read(nodes.first(node))
    if product := nodes.read_einsum(node):
        return _read_queries_and_keys(product)
    for m in _FILL.matches(node):
        if isinstance(m.value, int | float) and m.value < math.inf and (inner := terms_of(m.inner)):
            causal = m.value == -math.inf and _is_causal(m.mask, node)
            return [*inner, Term("causal") if causal else Term("fill", m.mask, float(m.value))]
    for m in _ARITHMETIC.matches(node):
        if inner := terms_of(m.inner):
            return _read_arithmetic(nodes.op(node), inner, m.other, terms_of(m.other))
    return None


def _read_queries_and_keys(product: Einsum) -> list[Term] | None:
    result = product.result
    summed = "".join(set(product.terms[0]) - set(result))
    for i in (0, 1) if len(summed) == 1 else ():
        q = arranged(product, i, result[:-1] + summed)
        k = arranged(product, 1 - i, result[:-2] + result[-1] + summed)
        if q and k:
            return [Term("matmul", (q, k))]
    return None


def _read_arithmetic(name: str, inner: list[Term], other: Any, others: Any) -> list[Term] | None:
    if others:  # a fill stays last only while it covers all the terms
        return sorted(inner + others, key=lambda x: x.kind != "fill") if name == "add" else None
    if name == "add" and nodes.is_number(other):  # only a later fill can tell
        return inner if of_kind(inner, "fill") else [*inner, Term("shift", other)]
    if name == "add":
        return [*inner, Term("bias", other)]
    if nodes.is_number(other):
        scaled = [x._replace(by_numbers=(*x.by_numbers, (name, other))) for x in inner]
        return scaled if hint(nodes.value(other)) > 0 else None
    per_query = nodes.same_sizes(nodes.shape(other)[-1:] or [1], [1])
    scaled = [x._replace(by_tensors=(*x.by_tensors, (name, other))) for x in inner]
    return scaled if per_query and of_kind(inner, "matmul", "shift") == inner else None


def objection(terms: list[Term]) -> str | None:
    """The kernel fills with one value, after all else. Later steps leave only -∞ unchanged."""
    fills = of_kind(terms, "fill", "causal")
    if all(term.fill == -math.inf for term in fills):
        return None
    if len(fills) > 1:
        return "it has a second mask beside one with a finite value"
    if terms[-1] is not fills[0] or any(x.by_tensors for x in of_kind(terms, "shift")):
        return "something is added to scores that were filled with a finite value"
    return None
