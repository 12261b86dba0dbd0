"""A replacement's result may have any layout. This restores torch's wherever code could tell."""

import itertools

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.ops.transpose import dense
from tsfast.rewrite import nodes
from tsfast.rewrite.graph import Graph
from tsfast.rewrite.nodes import Axes, is_tensor, op, value

# Whether these copy depends on the layout.
MAY_COPY = ("reshape", "flatten", "contiguous", "ravel", "dense")


def in_layout(x: Tensor, order: Axes, fresh: bool = False) -> Tensor:
    """x with its axes in this order in memory; with `fresh`, always in memory of its own."""
    ordered = nodes.permuted(x, order)
    if not fresh and ordered.is_contiguous():
        return x
    if fresh:
        y = ordered.clone(memory_format=torch.contiguous_format).permute(nodes.inverse(order))
        return y if y.requires_grad else y.detach()  # a view from under no_grad takes no write
    strides = [s for s, size in zip(ordered.stride(), ordered.shape, strict=True) if size > 1]
    if all(a >= b for a, b in itertools.pairwise(strides)):
        return x
    return nodes.permuted(dense(ordered), nodes.inverse(order))


def _sees_layout(node: Node) -> bool:
    """Whether its result depends on its inputs' layout, as that of a random draw does."""
    as_dtype = node.target == "view" and any(isinstance(x, torch.dtype) for x in node.args[1:])
    reinterprets = as_dtype or op(node) == "view_as_complex"
    draws = bool(op(node)) and nodes.may_draw(node)
    return reinterprets or draws or not nodes.is_known(node)


def restore_layouts(graph: Graph) -> None:
    moved, changed = set(graph.moved), graph.aliasing.changed
    # Several results may be views of each other, or lie on each other's path in backward.
    results = [value(x).memory for x in graph.nodes()[-1].all_input_nodes if is_tensor(x)]
    pinned = changed | set(results if len(results) > 1 else ())

    def restored(node: Node, fresh: bool = False) -> Node:
        if node not in moved or not is_tensor(node):
            return node
        copy = graph.fx.call_function(in_layout, (node, value(node).order, fresh))
        copy.meta = {**nodes.result_meta(node), "writes": [], "draws": False}
        return copy

    for node in graph.nodes():
        if not moved.isdisjoint(node.all_input_nodes):
            moved.add(node)
            if _sees_layout(node):
                with graph.fx.inserting_before(node):
                    for source in node.all_input_nodes:
                        node.replace_input_with(source, restored(source))
            elif node.target in ("view", "view_as") and not graph.aliasing.is_changed(node):
                node.target = str(node.target).replace("view", "reshape")
        if is_tensor(node) and value(node).memory in pinned:  # at the first node of that memory
            pinned.remove(value(node).memory)
            with graph.fx.inserting_after(node):
                copy = restored(node, value(node).memory in changed or op(node) in MAY_COPY)
            if copy is not node:
                node.replace_all_uses_with(copy, lambda user, copy=copy: user is not copy)  # type: ignore[misc]
