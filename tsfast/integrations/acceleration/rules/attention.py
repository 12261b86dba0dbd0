"""Attention written out: products of queries and keys, a softmax, dropout, and a product with v.

Scores may be scaled, shifted, masked, and added to the scores of earlier layers. All of that is
one product of longer queries and keys, and a bias.
"""

import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted

# ("product", q, axes, k, axes), ("causal", scores), ("fill", scores, mask, value), or one of
# "sum", "mul", "div" and "bias" with two operands. Tensors are nodes until the graph runs.
Scores = tuple[Any, ...]

_HIDING = -1e4  # a score from here down gets no weight beside an ordinary one


def _product(node: Node) -> tuple[list[Node], list[str], str] | None:
    """The factors of a product of two tensors, with their letters and the result's."""
    if (
        op(node) == "matmul"
        and len(node.args) == 2
        and {nodes.rank(x) for x in node.args} == {nodes.rank(node)}
    ):
        batch = "abcdefgh"[: nodes.rank(node) - 2]
        return list[Any](node.args), [batch + "xz", batch + "zy"], batch + "xy"
    if op(node) != "einsum" or not isinstance(node.args[0], str):
        return None
    factors = node.args[1] if isinstance(node.args[1], list | tuple) else node.args[1:]
    formula = re.fullmatch(r"(\w+),(\w+)->(\w+)", node.args[0].replace(" ", ""))
    return (list[Any](factors), [formula[1], formula[2]], formula[3]) if formula else None


def _arranged(node: Node, letters: str, wanted: str) -> tuple[Node, Axes] | None:
    if sorted(letters) != sorted(wanted) or len(set(letters)) != len(letters):
        return None
    base, axes = nodes.source(node)
    return base, nodes.compose(axes, tuple(map(letters.index, wanted)))


def _is_above_diagonal(mask: Node, scores: Node) -> bool:
    while op(mask) in ("to", "bool"):
        mask = first(mask)
    ones = op(mask) == "triu" and argument(mask, 1, "diagonal") == 1 and op(first(mask)) == "ones"
    return ones and nodes.same_sizes(nodes.shape(mask)[-2:], nodes.shape(scores)[-2:])


def _scores(node: Any, like: Node) -> Scores | None:
    if not nodes.is_tensor(node) or not nodes.same_sizes(nodes.shape(node), nodes.shape(like)):
        return None
    if found := _product(node):
        factors, letters, result = found
        summed = "".join(set(letters[0]) - set(result))
        for i in (0, 1) if len(summed) == 1 else ():
            q = _arranged(factors[i], letters[i], result[:-1] + summed)
            k = _arranged(factors[1 - i], letters[1 - i], result[:-2] + result[-1] + summed)
            if q and k:
                return "product", *q, *k
    if op(node) == "masked_fill" and (inner := _scores(first(node), like)):
        mask, value = argument(node, 1, "mask"), argument(node, 2, "value")
        if isinstance(value, int | float) and value <= _HIDING:
            causal = value == -math.inf and _is_above_diagonal(mask, node)
            return ("causal", inner) if causal else ("fill", inner, mask, value)
    if op(node) in ("add", "mul", "div") and len(node.args) == 2 and not node.kwargs:
        return _arithmetic(node, like)
    return None


def _arithmetic(node: Node, like: Node) -> Scores | None:
    left, right = (_scores(x, like) for x in node.args)
    if left and right:
        return ("sum", left, right) if op(node) == "add" else None
    inner, other = (left, node.args[1]) if left else (right, node.args[0])
    if inner is None or (op(node) == "div" and not left):
        return None
    if op(node) == "add":
        return (
            inner if nodes.is_number(other) else ("bias", inner, other)
        )  # a softmax ignores a shift
    if nodes.is_number(other):
        return (op(node), inner, other) if nodes.hint(nodes.example(other)) > 0 else None
    # A tensor may scale each query, while no mask has made a score infinite.
    per_query = nodes.is_tensor(other) and nodes.same_sizes(nodes.shape(other)[-1:] or [1], [1])
    return (op(node), inner, other) if per_query and not _masks(inner) else None


def _masks(scores: Scores) -> list[Scores]:
    inner = [x for x in scores[1:3] if isinstance(x, tuple) and isinstance(x[0], str)]
    own = [scores] if scores[0] in ("causal", "fill", "bias") else []
    return own + [mask for x in inner for mask in _masks(x)]


def _leaks(scores: Scores) -> bool:
    """Where a second mask hides the rest of a row, keys filled with a finite value get weight.

    As a bias, that value would pass their gradients on.
    """
    masks = _masks(scores)
    return len(masks) > 1 and any(step[0] == "fill" and step[3] != -math.inf for step in masks)


class _Parts(NamedTuple):
    """Scores of `scale · q·kᵀ + bias`."""

    q: Tensor
    k: Tensor
    scale: float = 1.0
    bias: Tensor | None = None
    causal: bool = False

    def shifted(self, bias: Tensor | None) -> "_Parts":
        both = bias if self.bias is None else self.bias if bias is None else self.bias + bias
        return self._replace(bias=both)

    def joined(self, other: "_Parts") -> "_Parts":
        pairs = (self.q * self.scale, other.q * other.scale), (self.k, other.k)
        batch = torch.broadcast_shapes(*(x.shape[:-2] for pair in pairs for x in pair))
        q, k = (torch.cat([x.expand(*batch, -1, -1) for x in pair], -1) for pair in pairs)
        return _Parts(q, k, 1.0, self.shifted(other.bias).bias, self.causal or other.causal)


def _evaluate(scores: Scores) -> _Parts:
    kind, *operands = scores
    if kind == "product":
        return _Parts(permuted(*operands[:2]), permuted(*operands[2:]))
    parts = _evaluate(operands[0])
    if kind == "causal":
        return parts._replace(causal=True)
    other = operands[1]
    if kind == "sum":
        return parts.joined(_evaluate(other))
    if kind == "fill":
        parts = parts._replace(
            bias=(parts.q.new_zeros(()) if parts.bias is None else parts.bias).masked_fill(
                other, operands[2]
            )
        )
        # Where every key is hidden by a finite value, the weights are even whatever the query.
        return (
            parts if operands[2] == -math.inf else parts._replace(q=parts.q * ~other.all(-1, True))
        )
    if (
        kind == "bias"
        and other.requires_grad
        and other.dim() > 1
        and other.shape[-2] == 1 < other.shape[-1]
    ):
        return parts.joined(_Parts(torch.ones_like(parts.q[..., :1]), other.mT))  # one more feature
    if kind == "bias":
        return parts.shifted(other.to(parts.q.dtype))  # the op would take booleans for a mask
    factor = other if kind == "mul" else 1 / other
    if isinstance(factor, Tensor):
        return parts._replace(q=parts.q * factor)
    return parts._replace(
        scale=parts.scale * factor, bias=None if parts.bias is None else parts.bias * factor
    )


def with_any_batch(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None,
    p: float,
    causal: bool,
    scale: float | None,
) -> Tensor:
    """`ops.dot_product_attention` for any leading axes that broadcast."""
    batch = q.shape[:-2]
    if len(batch) == 2 and k.shape[:-2] == batch == v.shape[:-2]:
        return ops.dot_product_attention(q, k, v, mask, p, causal, scale)
    batch = torch.broadcast_shapes(batch, k.shape[:-2], v.shape[:-2])

    def with_heads(x: Tensor) -> Tensor:
        x = x.expand(*batch, *(1, 1, *x.shape)[-2:])
        return x.reshape(-1, batch[-1] if batch else 1, *x.shape[-2:])

    mask = None if mask is None else with_heads(mask)
    y = ops.dot_product_attention(
        with_heads(q), with_heads(k), with_heads(v), mask, p, causal, scale
    )
    return y.reshape(*batch, *y.shape[2:])


def attend(scores: Scores, v: Tensor, into: Axes, out: Axes, p: float) -> Tensor:
    q, k, scale, bias, causal = _evaluate(scores)
    return permuted(with_any_batch(q, k, permuted(v, into), bias, p, causal, scale), out)


def rewrite(graph: Graph, node: Node) -> None:
    factors, letters, result = _product(node) or ([], [], "")
    for i, factor in enumerate(factors):
        weights, axes, p = nodes.through_dropout(factor)
        if op(weights) != "softmax" or len(weights.users) > 1 or len(axes) != len(letters[i]):
            continue
        own = "".join(letters[i][axis] for axis in nodes.inverse(axes))
        width = "".join(set(result) - set(own))
        if len(own) < 2 or argument(weights, 1, "dim") not in (-1, len(own) - 1) or len(width) != 1:
            continue
        v = _arranged(factors[1 - i], letters[1 - i], own[:-2] + own[-1] + width)
        if (
            v
            and sorted(result) == sorted(own[:-1] + width)
            and (scores := _scores(first(weights), weights))
            and not _leaks(scores)
        ):
            out = tuple(map((own[:-1] + width).index, result))
            graph.replace("attention", node, attend, scores, *v, out, p=p)
            return
