"""Keeps a kernel from saving for backward a tensor that the caller may still overwrite.

Code outside the graph may change an argument or a result in place, as long as torch has not saved
it. Where a replacement would save such a tensor, it gets a copy of its own.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.backends.signature import leaves
from tsfast.host.private import storage_key
from tsfast.rewrite import nodes
from tsfast.rewrite.aliasing import memories
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.isolation import keeping_randomness
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.values import ANY_ARGUMENT


def copy_what_is_saved(graph: Graph, saved_by_torch: set[int]) -> None:
    """`saved_by_torch` holds the memories that the graph saved before it was rewritten."""
    returned = [memories(x) for x in graph.nodes()[-1].all_input_nodes]
    exposed = {ANY_ARGUMENT}.union(*returned) - saved_by_torch
    for call in graph.nodes():
        if call not in graph.ours or nodes.op(call) == "getitem" or not call.meta["modes"].grad:
            continue
        results = [call] if is_tensor(call) else [*filter(is_tensor, call.users)]
        at_risk = [x for x in (*call.all_input_nodes, *results) if memories(x) & exposed]
        learns = any(value(x).requires_grad for x in results)
        for node in _saved_among(call, at_risk) if at_risk and learns else ():
            with (
                graph.fx.inserting_after(node)
                if node in results
                else graph.fx.inserting_before(call)
            ):
                copy = graph.fx.call_function(torch.clone, (node,))
            copy.meta = {**node.meta, "modes": call.meta["modes"], "writes": []}
            if node in results:
                node.replace_all_uses_with(copy, lambda user, copy=copy: user is not copy)  # type: ignore[misc]
            else:
                call.replace_input_with(node, copy)


def _saved_among(call: Node, candidates: list[Node]) -> list[Node]:
    """Runs the call on zeros, and sees which of these it saves."""
    tensors: dict[Node, Any] = {}
    saved: list[Tensor] = []

    def stand_in(node: Node) -> Any:
        if node not in tensors and is_tensor(node):
            tensors[node] = value(node).empty().zero_().requires_grad_(value(node).requires_grad)
        return tensors.get(node, value(node))

    hooks = torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x)
    with keeping_randomness(), call.meta["modes"].applied(), hooks:
        result = tensors[call] = nodes.called(
            call, *map_arg(call.args, stand_in), **map_arg(call.kwargs, stand_in)
        )
    if not is_tensor(call):
        tensors |= {part: result[part.args[1]] for part in call.users if is_tensor(part)}
    keys = set(map(storage_key, saved))
    return [
        x for x in candidates if not keys.isdisjoint(map(storage_key, leaves(tensors[x], Tensor)))
    ]
