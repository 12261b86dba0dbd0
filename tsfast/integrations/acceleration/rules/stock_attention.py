"""torch's own attention on a CPU. With dropout it stores the weights several times, and without
it spends its time between the products of small heads."""

import math
import types
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import argument, op
from tsfast.integrations.acceleration.report import OTHER_MASKS
from tsfast.integrations.acceleration.rules.attention import with_any_batch

# Without dropout, torch's is as fast on fewer weights, and on heads that are larger or longer.
_FEWEST_WEIGHTS, _SMALL_HEAD, _LARGEST_HEAD, _MOST_KEYS = 1 << 13, 32, 64, 256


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


def _gains_without_dropout(queries: int, keys: int, size: int) -> bool:
    small = size <= _SMALL_HEAD or (size <= _LARGEST_HEAD and keys <= _MOST_KEYS)
    return small and queries * keys >= _FEWEST_WEIGHTS


def _sizes(node: Node, position: int, name: str) -> list[int]:
    return [*map(nodes.hint, nodes.shape(argument(node, position, name)))]


def _replace(graph: Graph, node: Node, function: Any, drops: Any, **changed: Any) -> None:
    options: Any = {"checked": False, "note": OTHER_MASKS * bool(drops), **node.kwargs, **changed}
    graph.replace("attention", node, function, *node.args, **options)


def _rewrite_scaled(graph: Graph, node: Node) -> None:
    (*rows, size), keys = _sizes(node, 0, "query"), _sizes(node, 1, "key")
    drops, mask = argument(node, 4, "dropout_p"), argument(node, 3, "attn_mask")
    learns = mask is not None and nodes.example(mask).requires_grad
    gains = not learns and _gains_without_dropout(math.prod(rows), keys[-2], size)
    if (drops or gains) and not node.kwargs.get("enable_gqa"):
        _replace(graph, node, scaled_dot_product, drops)


def _rewrite_multi_head(graph: Graph, node: Node) -> None:
    (*rows, width), keys = _sizes(node, 0, "query"), _sizes(node, 1, "key")
    drops = argument(node, 10, "dropout_p") and argument(node, 13, "training", True)
    heads, weighs, changed = (
        argument(node, 4, "num_heads"),
        node.kwargs.get("need_weights", True),
        {},
    )
    if weighs and len(node.args) < 16 and all(user.args[1:] == (0,) for user in node.users):
        # With weights torch reads the mask, and not the causal hint.
        weighs, changed = False, {"need_weights": False, "is_causal": False}
    gains = not weighs and _gains_without_dropout(math.prod(rows) * heads, keys[0], width // heads)
    if drops or gains:
        _replace(graph, node, multi_head, drops, **changed)


_REWRITES = {
    "scaled_dot_product_attention": _rewrite_scaled,
    "multi_head_attention_forward": _rewrite_multi_head,
}


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) in _REWRITES:
        query = nodes.example(argument(node, 0, "query"))
        if query.is_cpu and not query.is_nested:
            _REWRITES[op(node)](graph, node)
