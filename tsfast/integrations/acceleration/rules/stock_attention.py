"""torch's own attention with dropout, which on a CPU stores the weights several times."""

import types
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import argument, first, op
from tsfast.integrations.acceleration.report import OTHER_MASKS
from tsfast.integrations.acceleration.rules.attention import with_any_batch


def scaled_dot_product(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None,
    dropout_p: float = 0.0, is_causal: bool = False, *, scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:  # fmt: skip
    return with_any_batch(query, key, value, attn_mask, dropout_p, is_causal, scale)


# torch's own function, which finds our two ops under the names of its own.
_multi_head = types.FunctionType(
    F.multi_head_attention_forward.__code__,
    vars(F) | {"scaled_dot_product_attention": scaled_dot_product, "dropout": ops.dropout},
    argdefs=F.multi_head_attention_forward.__defaults__,
)


def multi_head(*args: Any, **kwargs: Any) -> Any:
    return _multi_head(*args, **kwargs)


def rewrite(graph: Graph, node: Node) -> None:
    options: Any = {"checked": False, "note": OTHER_MASKS, **node.kwargs}
    if op(node) == "scaled_dot_product_attention" and argument(node, 4, "dropout_p"):
        if nodes.example(node).is_cpu and not node.kwargs.get("enable_gqa"):
            graph.replace("attention", node, scaled_dot_product, *node.args, **options)
    elif op(node) == "multi_head_attention_forward" and argument(node, 10, "dropout_p"):
        if len(node.args) < 16 and all(user.args[1:] == (0,) for user in node.users):
            options["need_weights"] = False
        if nodes.example(first(node)).is_cpu and argument(node, 13, "training", True):
            graph.replace("attention", node, multi_head, *node.args, **options)
