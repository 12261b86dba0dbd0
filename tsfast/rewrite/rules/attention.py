"""Attention written out: a matmul of queries and keys, a softmax, dropout, and a matmul with v."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tsfast.ops.attention_heads import filled_attention
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import LANES, Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, permuted
from tsfast.rewrite.patterns import Match, Pattern, View, anything, op, reading, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules import scores


def with_heads(attention: Callable[..., Tensor], tensors: Any, *options: Any) -> Tensor:
    """`attention(q, k, v, mask, *options)` wants a batch and heads. Here any axes broadcast."""
    q, k, v, _ = tensors
    batch = q.shape[:-2]
    if k.shape[:-2] == batch == v.shape[:-2] and len(batch) in (1, 2):
        if len(batch) == 2:
            return attention(*tensors, *options)
        one_head = [x[:, None] if x is not None and x.dim() == 3 else x for x in tensors]
        return attention(*one_head, *options).squeeze(1)
    batch = torch.broadcast_shapes(batch, k.shape[:-2], v.shape[:-2])

    def in_heads(x: Tensor) -> Tensor:
        x = x.expand(*batch, *(1, 1, *x.shape)[-2:])
        return x.reshape(-1, batch[-1] if batch else 1, *x.shape[-2:])

    y = attention(*[x if x is None else in_heads(x) for x in tensors], *options)
    return y.reshape(*batch, *y.shape[2:])


def attend(terms: list[scores.Term], v: View, out: Axes, p: float) -> Tensor:
    (q, k, scale), (bias, fill) = scores.as_one_matmul(terms), scores.as_one_bias(terms)
    causal = bool(scores.of_kind(terms, "causal"))
    y = with_heads(filled_attention, (q, k, v.get(), bias), p, causal, scale, fill)
    return permuted(y, out)


def attention_work(sizes: Any, p: Any) -> Work:
    """The kernel puts queries in the vector lanes, so a few cost as much as a whole vector."""
    heads, queries, keys, size = sizes
    lanes = -(-queries // LANES) * LANES
    for_head = 350 + 2 * size * max(queries, keys) + lanes * (7 + size + keys * (1 + bool(p)))
    matmuls = keys * size * (5.6 * lanes - 4 * queries)  # backward forms the scores again
    return Work(multiply_adds=heads * matmuls, loops=heads * for_head)


_SOFTMAX = op.softmax(reading(scores.read, var.scores).named("logits"), var.dim, anything, anything)
_WEIGHTS = _SOFTMAX.private.maybe_cast.private.dropped("axes").maybe_cast


def _weights_times_values(x: Any, match: Match) -> Iterator[Match]:
    """A matmul over the weights' last axis. `v` gets the other factor, and `out` the axes."""
    if not (product := nodes.read_einsum(x)):
        return
    for i in (0, 1):
        for m in _WEIGHTS.search(product.operands[i], match):
            own = "".join(product.terms[i][axis] for axis in nodes.inverse(m.axes))
            width = "".join(set(product.result) - set(own))
            v = scores.arranged(product, 1 - i, own[:-2] + own[-1:] + width)
            if v and len(own) > 1 and len(width) == 1 and {*product.result} == {*own[:-1], width}:
                yield Match(m, v=v, out=tuple(map((own[:-1] + width).index, product.result)))


class WrittenAttention(Rule):
    kind, uses_dots = "attention", True
    pattern = Pattern(_weights_times_values)

    def objection(self, m: Match) -> str | None:
        if m.dim not in (-1, len(m.axes) - 1):
            return "its softmax is not over the keys"
        if m.p and m.placement != (nodes.identity(len(m.axes)), None):
            return "its weights are transposed before their dropout"
        return scores.objection(m.scores)

    def replacement(self, m: Match) -> Call:
        return Call(attend, m.scores, m.v, m.out, rate=m.p)

    def work(self, m: Match) -> Work:
        *batch, queries, keys = nodes.sizes(m.logits)
        size = nodes.sizes(m.v.base)[m.v.axes[-1]]
        work = attention_work((math.prod(batch), queries, keys, size), m.p)
        factors = [m.v, *(x for term in scores.of_kind(m.scores, "matmul") for x in term.operand)]
        moved = sum(nodes.count(x.base) for x in factors if nodes.is_transposed(x.base, x.axes[-1]))
        return work._replace(operators=3 + 2 * (len(batch) != 2), loops=work.loops + moved)
