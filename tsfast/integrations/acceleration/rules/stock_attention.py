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


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) not in ("scaled_dot_product_attention", "multi_head_attention_forward"):
        return
    if (
        not nodes.example(query := argument(node, 0, "query")).is_cpu
        or nodes.example(query).is_nested
    ):
        return
    (*rows, size), keys = _sizes(node, 0, "query"), _sizes(node, 1, "key")
    options: Any = {"checked": False, **node.kwargs}
    function: Any
    if op(node) == "scaled_dot_product_attention":
        function, drops = scaled_dot_product, argument(node, 4, "dropout_p")
        mask = argument(node, 3, "attn_mask")
        gains = _gains_without_dropout(math.prod(rows), keys[-2], size)
        if node.kwargs.get("enable_gqa") or (
            not drops and mask and nodes.example(mask).requires_grad
        ):
            return
    else:
        function, heads = multi_head, argument(node, 4, "num_heads")
        drops = argument(node, 10, "dropout_p") and argument(node, 13, "training", True)
        if len(node.args) < 16 and all(user.args[1:] == (0,) for user in node.users):
            if options.get("need_weights", True):  # torch then reads the mask, and not this hint
                options["is_causal"] = False
            options["need_weights"] = False
        gains = not options.get("need_weights", True) and _gains_without_dropout(
            math.prod(rows) * heads, keys[0], size // heads
        )
    if drops or gains:
        graph.replace(
            "attention", node, function, *node.args, note=OTHER_MASKS * bool(drops), **options
        )
