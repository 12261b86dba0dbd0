"""torch's own attention on a CPU. With dropout it stores the weights several times, and without
it spends its time between the matmuls of small heads."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.ops.attention_heads import filled_attention
from tsfast.ops.linear import dense_linear
from tsfast.reference.precision import autocasting, matmul_dtype
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, anything, op, reading, tensor, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.attention import attention_work, with_heads


def scaled_dot_product(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, causal: bool, scale: float | None,
    p: float,
) -> Tensor:  # fmt: skip
    def attention(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None) -> Tensor:
        return ops.dot_product_attention(q, k, v, mask, p, causal, scale)

    if mask is not None and mask.is_floating_point() and autocasting(q):
        mask = mask.to(matmul_dtype(q))  # the least float32 rounds to -∞, as in torch
    return with_heads(attention, q, k, v, mask)


class Projections(NamedTuple):
    """Of `nn.MultiheadAttention`. `packed` holds the three weights, unless `separate` does."""

    packed: Any
    separate: Any
    bias: Any
    out_weight: Any
    out_bias: Any

    def of(self, query: Tensor, key: Tensor, value: Tensor) -> Any:
        if self.separate is None and query is key is value:
            return dense_linear(query, self.packed, self.bias).chunk(3, -1)
        biases = [None] * 3 if self.bias is None else self.bias.chunk(3)
        return map(dense_linear, (query, key, value), self.separate or self.packed.chunk(3), biases)


def _added(mask: Tensor) -> Tensor:
    """In these masks True hides a key."""
    return mask if mask.is_floating_point() else torch.where(mask, -math.inf, 0.0)


def multi_head(
    inputs: Any, layers: Projections, heads: int, mask: Any, padding: Any, causal: bool,
    written_out: bool, p: float,
) -> Tensor:  # fmt: skip
    """The inputs and the result are `[tokens, batch, width]`."""
    query, key, value = inputs
    if not query.is_contiguous():  # it came with the batch first, and can be read like that
        flipped = {id(x): x.transpose(0, 1) for x in inputs}
        parts, order = layers.of(*[flipped[id(x)] for x in inputs]), (0, 2, 1, 3)
    else:
        parts, order = layers.of(query, key, value), (1, 2, 0, 3)
    q, k, v = (x.unflatten(2, (heads, -1)).permute(order) for x in parts)
    if mask is not None:
        mask = _added(mask if mask.dim() == 2 else mask.unflatten(0, (-1, heads)))
    if padding is not None:
        padding = _added(padding)[:, None, None]
        mask = padding if mask is None else mask + padding
    if written_out:  # as torch has it when it is asked for the weights
        y = filled_attention(q, k, v, mask, p, causal, q.shape[3] ** -0.5, -math.inf)
    else:
        y = ops.dot_product_attention(q, k, v, mask, p, causal)
    joined = y.transpose(1, 2).flatten(2)
    return dense_linear(joined, layers.out_weight, layers.out_bias).transpose(0, 1)


class ScaledDotProduct(Rule):
    kind, uses_dots = "attention", True
    pattern = op.scaled_dot_product_attention(
        tensor.q, tensor.k, tensor.v, var.mask, var.p, var.causal, var.scale
    )
    cpu_only = "on a GPU it is fused already"
    needs_check = False

    def objection(self, m: Match) -> str | None:
        batches = [nodes.sizes(x)[:-2] for x in (m.q, m.k)]
        if m.p and torch.broadcast_shapes(*batches) != nodes.sizes(m.root)[:-2]:
            return "several sets of values share its dropout's mask"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(scaled_dot_product, m.q, m.k, m.v, m.mask, m.causal, m.scale, rate=m.p)

    def work(self, m: Match) -> Work:
        return attention_work(nodes.attention_sizes(m.root), m.p)


def _first_of_pair(node: Node) -> bool | None:
    is_first = nodes.op(node) == "getitem" and node.args[1] == 0
    return (is_first and not nodes.is_tensor(nodes.first(node))) or None


class MultiHead(Rule):
    kind, uses_dots = "attention", True
    _CALL = op.multi_head_attention_forward(
        *(tensor.query, tensor.key, tensor.value, anything, var.heads, var.packed, var.bias),
        *(var.bias_k, var.bias_v, var.zero_key, var.dropout, var.out_weight, var.out_bias),
        *(var.training, var.padding, var.weighs, var.mask, var.is_separate),
        *(var.q_weight, var.k_weight, var.v_weight, None, None, anything, var.causal),
    )
    pattern = reading(_first_of_pair, "output", _CALL.named("call"))
    cpu_only = ScaledDotProduct.cpu_only

    def objection(self, m: Match) -> str | None:
        if len(m.call.users) > 1:
            return "its attention weights are used"
        if m.bias_k is not None or m.bias_v is not None or m.zero_key:
            return "it adds keys of its own"
        if nodes.rank(m.query) != 3:
            return "it has no batch axis"
        return None

    def replacement(self, m: Match) -> Call:
        separate = (m.q_weight, m.k_weight, m.v_weight) if m.is_separate else None
        layers = Projections(m.packed, separate, m.bias, m.out_weight, m.out_bias)
        # Only in this case does torch go by the hint, and not by the mask.
        hinted = bool(m.causal) and m.padding is None and not m.weighs
        options = m.heads, None if hinted else m.mask, m.padding, hinted, bool(m.weighs)
        return Call(multi_head, (m.query, m.key, m.value), layers, *options, rate=self._rate(m))

    def work(self, m: Match) -> Work:
        return attention_work(nodes.attention_sizes(m.call), self._rate(m))._replace(operators=14)

    @staticmethod
    def _rate(m: Match) -> Any:
        return m.dropout if m.training else 0.0
