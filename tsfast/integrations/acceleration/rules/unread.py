"""Rows that are computed and then sliced away, as a decoder's first steps are.

The slice moves ahead of every layer before it that treats each row by itself.
"""

import math

from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op
from tsfast.integrations.acceleration.rules import formula, linear

# In multiply-adds: what a new slice costs for each value, with its backward, and for its calls.
_PER_VALUE, _PER_SLICE = 100, 1 << 21

Sources = dict[Node, int]  # a node, and the axis along which its rows lie


def _sources(node: Node, axis: int) -> Sources | None:
    """The arguments that have the node's rows, or None if one of its rows needs others."""
    rank = nodes.rank(node)
    if (order := nodes.permutation(node)) is not None:
        return {first(node): order[axis]}
    if nodes.dropout_rate(node) is not None or formula.is_elementwise(node):
        places = {x: axis - rank + nodes.rank(x) for x in node.all_input_nodes}
        return {x: i for x, i in places.items() if i >= 0 and str(nodes.shape(x)[i]) != "1"}
    if layer := linear.read(node):
        apart = axis != layer.axes[-1] and layer.x is not layer.weight
        return {layer.x: axis} if apart else None
    if op(node) == "layer_norm":
        normalized = nodes.argument(node, 1, "normalized_shape")
        apart = isinstance(normalized, list | tuple) and axis < rank - len(normalized)
        return {first(node): axis} if apart else None
    return None


def _row_by_row(graph: Graph, root: Node, axis: int) -> dict[Node, Sources]:
    """The root, and the nodes before it of which nothing reads other rows, with their sources."""
    found, waiting = {root: {first(root): axis}}, {first(root)}
    while waiting:
        waiting.remove(node := max(waiting))
        axes = {found.get(user, {}).get(node) for user in node.users}
        if len(axes) > 1 or (own := axes.pop()) is None or not graph.is_editable(node, root):
            continue
        if (sources := _sources(node, own)) is not None:
            found[node] = sources
            waiting.update(sources)
    return found


def rewrite(graph: Graph, node: Node) -> None:
    if not (chosen := nodes.indexed_axis(node)) or not graph.is_editable(node, first(node)):
        return
    axis, item = chosen
    if type(length := nodes.shape(first(node))[axis]) is not int:
        return
    rows = slice(item % length, item % length + 1) if type(item) is int else item
    kept = len(range(length)[rows])
    if kept == length and rows is item and op(first(node)) and len(first(node).users) == 1:
        graph.skip(node)  # it cuts nothing off a new value, and would still have a backward
        return
    found = _row_by_row(graph, node, axis)
    cut = {(x, i) for sources in found.values() for x, i in sources.items() if x not in found}

    def size(x: Node) -> int:
        return math.prod(map(nodes.hint, nodes.shape(x)))

    layers = {x: layer for x in found if (layer := linear.read(x))}
    work = sum(size(x) * nodes.hint(nodes.shape(layer.weight)[1]) for x, layer in layers.items())
    if kept in (0, length) or work * (1 - kept / length) < sum(
        _PER_VALUE * size(x) + _PER_SLICE for x, _ in cut
    ):
        return
    slices: dict[tuple[Node, int], Node] = {}
    for step in sorted(found)[:-1]:

        def narrowed(x: Node, step: Node = step) -> Node:
            if x in found or (i := found[step].get(x)) is None:
                return x
            if (x, i) not in slices:
                slices[x, i] = graph.added(step, lambda x: x[(*[slice(None)] * i, rows)], x)
            return slices[x, i]

        step.args, step.kwargs = map_arg((step.args, step.kwargs), narrowed)
        graph.refresh(step)
    node.args = first(node), (*[slice(None)] * axis, 0 if type(item) is int else slice(None))
    graph.note_change(node, "unread rows", "algebra", min(layers))
