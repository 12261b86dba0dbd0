"""Keeps a replacement from saving for backward a tensor that can still be overwritten.

Code outside the graph may change a weight, a buffer, an argument or a result before backward, as
long as torch has not saved it. Where a replacement would save such a tensor, it gets a copy.
"""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.host.private import storage_key
from tsfast.ops.dropout import private_seeds
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.layouts import MAY_COPY, in_layout
from tsfast.rewrite.nodes import is_tensor, value
from tsfast.rewrite.values import origin


def copy_what_is_saved(graph: Graph, saved: Any = ()) -> None:
    """Call it after the rules. The capture must have given `observe` what torch packed."""
    every = graph.nodes()
    inputs = [x for x in every if x.op == "placeholder" and is_tensor(x)]
    exposed = {*map(origin, inputs), *_returned(every[-1])}
    # An activation that any of the nodes saves is taken care of. A buffer is not: a batch norm
    # saves its statistics, and moves them all the same.
    saved_anywhere = set().union(*(x.meta.get("saves", ()) for x in every))
    state = {origin(x) for x in inputs if value(x).is_weight or not value(x).requires_grad}
    exposed -= saved_anywhere - state
    exposed -= {x for x in exposed if (value(x).memory if isinstance(x, Node) else x) in saved}
    probes: dict[str, list[bool]] = {}
    for call in every:
        results = [call] if is_tensor(call) else [*filter(is_tensor, call.users)]
        if call not in graph.calls or not any(value(x).requires_grad for x in results):
            continue
        operands = [*filter(is_tensor, call.all_input_nodes), *results]
        at_risk = [origin(x) in exposed and origin(x) not in call.meta["saves"] for x in operands]
        if not any(at_risk):
            continue
        key = nodes.described([call, *results])
        if key not in probes:
            probes[key] = _are_saved(call, operands)
        for node, is_at_risk, is_saved in zip(operands, at_risk, probes[key], strict=True):
            if is_at_risk and is_saved:
                _copy(graph, node, call, node in results)


def _returned(output: Node) -> set[int | Node]:
    """What the results may be views of. In another layout, a `reshape` may no longer copy."""
    found = set()
    for node in filter(is_tensor, output.all_input_nodes):
        found.add(origin(node))
        while nodes.is_view(node) or nodes.op(node) in MAY_COPY or node.target is in_layout:
            node = nodes.first(node)
            found |= {origin(node)} if is_tensor(node) else set()
    return found


def _copy(graph: Graph, node: Node, call: Node, is_result: bool) -> None:
    with graph.fx.inserting_after(node) if is_result else graph.fx.inserting_before(call):
        copy = graph.fx.call_function(torch.clone, (node,))
    copy.meta = {**node.meta, "modes": call.meta["modes"], "writes": []}
    if is_result:
        node.replace_all_uses_with(copy, lambda user: user is not copy)
    else:
        call.replace_input_with(node, copy)


def _are_saved(call: Node, operands: list[Node]) -> list[bool]:
    """Runs the call on zeros, and sees which of its arguments and results it saves."""
    known = {x: nodes.zeros_for(x) for x in call.all_input_nodes}
    args, kwargs = map_arg((call.args, call.kwargs), known.__getitem__)
    saved: list[Tensor] = []
    hooks = torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x)
    with private_seeds(), call.meta["modes"].applied(), hooks:
        result = known[call] = nodes.called(call, *args, **kwargs)
    keys = set(map(storage_key, saved))
    return [storage_key(known[x] if x in known else result[x.args[1]]) in keys for x in operands]
