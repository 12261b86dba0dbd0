"""torch's own attention on a CPU. With dropout it stores the weights several times, and without
it spends its time between the matmuls of small heads."""

import math
from typing import Any

import torch
from torch import Tensor

from tsfast import ops
from tsfast.ops.attention_heads import filled_attention
from tsfast.ops.linear import dense_linear
from tsfast.reference.precision import autocasting, matmul_dtype
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, call_of, op, tensor, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.attention import attention_work, with_heads
from tsfast.rewrite.rules.linear import Layer


def scaled_dot_product(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, causal: bool, scale: float | None,
    p: float,
) -> Tensor:  # fmt: skip
    if mask is not None and mask.is_floating_point() and autocasting(q):
        mask = mask.to(matmul_dtype(q))  # the least float32 rounds to -∞, as in torch
    return with_heads(ops.dot_product_attention, (q, k, v, mask), p, causal, scale)


def _projected(inputs: Any, layer: Layer) -> Any:
    """The queries, keys and values. The layer has their three weights, or one that packs them."""
    weights, bias = layer.weight, layer.bias
    if isinstance(weights, Tensor):
        if inputs[0] is inputs[1] is inputs[2]:
            return dense_linear(inputs[0], weights, bias).chunk(3, -1)
        weights = weights.chunk(3)
    return map(dense_linear, inputs, weights, [None] * 3 if bias is None else bias.chunk(3))


def _added(mask: Tensor) -> Tensor:
    """In these masks True hides a key."""
    return mask if mask.is_floating_point() else torch.where(mask, -math.inf, 0.0)


def multi_head(
    inputs: Any, first: Layer, last: Layer, heads: int, mask: Any, padding: Any, causal: bool,
    written_out: bool, p: float,
) -> Tensor:  # fmt: skip
    """The inputs and the result are `[tokens, batch, width]`."""
    order = 1, 2, 0, 3
    if not inputs[0].is_contiguous():  # it came with the batch first, and can be read like that
        flipped = {id(x): x.transpose(0, 1) for x in inputs}
        inputs, order = [flipped[id(x)] for x in inputs], (0, 2, 1, 3)
    q, k, v = (x.unflatten(2, (heads, -1)).permute(order) for x in _projected(inputs, first))
    if mask is not None:
        mask = _added(mask if mask.dim() == 2 else mask.unflatten(0, (-1, heads)))
    if padding is not None:
        padding = _added(padding)[:, None, None]
        mask = padding if mask is None else mask + padding
    if written_out:  # as torch has it when it is asked for the weights
        y = filled_attention(q, k, v, mask, p, causal, q.shape[3] ** -0.5, -math.inf)
    else:
        y = ops.dot_product_attention(q, k, v, mask, p, causal)
    return dense_linear(y.transpose(1, 2).flatten(2), last.weight, last.bias).transpose(0, 1)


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


class MultiHead(Rule):
    kind, uses_dots = "attention", True
    pattern = op.getitem(call_of("multi_head_attention_forward").named("call"), 0)
    cpu_only = ScaledDotProduct.cpu_only

    def objection(self, m: Match) -> str | None:
        if len(m.call.users) > 1:
            return "its attention weights are used"
        if any((m.bias_k, m.bias_v, m.add_zero_attn, m.static_k, m.static_v)):
            return "it adds keys of its own"
        if nodes.rank(m.query) != 3:
            return "it has no batch axis"
        return None

    def replacement(self, m: Match) -> Call:
        separate = m.q_proj_weight, m.k_proj_weight, m.v_proj_weight
        first = Layer(separate if m.use_separate_proj_weight else m.in_proj_weight, m.in_proj_bias)
        layers = first, Layer(m.out_proj_weight, m.out_proj_bias), m.num_heads
        # Only in this case does torch go by the hint, and not by the mask.
        hinted = bool(m.is_causal) and m.key_padding_mask is None and not m.need_weights
        masks = None if hinted else m.attn_mask, m.key_padding_mask, hinted
        inputs, rate = (m.query, m.key, m.value), m.dropout_p if m.training else 0.0
        return Call(multi_head, inputs, *layers, *masks, bool(m.need_weights), rate=rate)

    def work(self, m: Match) -> Work:
        work = attention_work(nodes.attention_sizes(m.call), nodes.may_draw(m.call))
        return work._replace(operators=14)
