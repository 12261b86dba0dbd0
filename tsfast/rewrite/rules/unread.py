"""Rows that are computed and then sliced away, as a decoder's first steps are.

The slice moves ahead of every layer before it that treats each row by itself.
"""

from typing import Any

from torch.fx import Node
from torch.fx.node import map_arg

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import CostModel, Work
from tsfast.rewrite.graph import Graph, has_shared_mask
from tsfast.rewrite.nodes import first
from tsfast.rewrite.patterns import Match, Placement, anything, op, reading, tensor, var
from tsfast.rewrite.report import Entry
from tsfast.rewrite.rule import TOO_SMALL, Rule
from tsfast.rewrite.rules import dropout, formula, linear

Sources = dict[Node, int]  # a node, and the axis along which its rows lie


def _sources(node: Node, axis: int) -> Sources | None:
    """The arguments that have the node's rows, or None if one of its rows needs others."""
    rank = nodes.rank(node)
    if (order := nodes.permutation(node)) is not None:
        return {first(node): order[axis]}
    if nodes.dropout_rate(node) is not None or formula.term_of(node):
        tensors = filter(nodes.is_tensor, node.all_input_nodes)
        places = {x: axis - rank + nodes.rank(x) for x in tensors}
        return {x: i for x, i in places.items() if i >= 0 and str(nodes.shape(x)[i]) != "1"}
    if layer := linear.read(node):
        apart = axis != layer.axes[-1] and first(node) is not layer.weight
        return {first(node): axis} if apart else None
    if (summed := nodes.summed_axes(node)) and summed[1]:
        return None if axis in summed[0] else {first(node): axis}
    if given := nodes.arguments(node, "layer_norm", "rms_norm"):
        normalized = given["normalized_shape"]
        apart = isinstance(normalized, list | tuple) and axis < rank - len(normalized)
        return {first(node): axis} if apart else None
    return None


def _row_by_row(graph: Graph, root: Node, axis: int, any_size: bool) -> dict[Node, Sources]:
    """The root, and the nodes before it of which nothing reads other rows, with their sources."""
    found: dict[Node, Any] = {root: {first(root): axis}}

    def admits(node: Node) -> bool:
        own, *others = {found[user].get(node) for user in node.users}
        if own is None or others or not graph.is_editable(node, root):
            return False
        if nodes.dropout_rate(node) and ("cut" in node.meta or not has_shared_mask(node, any_size)):
            return False  # a kernel can number one slice of our mask
        found[node] = _sources(node, own)
        return found[node] is not None

    return {node: found[node] for node in nodes.only_for([root], admits)}


def _narrow(graph: Graph, found: dict[Node, Sources], rows: slice) -> None:
    slices: dict[tuple[Node, int], Node] = {}
    for step in sorted(found)[:-1]:

        def narrowed(x: Node, step: Node = step) -> Node:
            axis = found[step].get(x)
            if x in found or axis is None:
                return x
            if (x, axis) not in slices:
                slices[x, axis] = graph.added(step, lambda x: x[(*[slice(None)] * axis, rows)], x)
            return slices[x, axis]

        if rate := nodes.dropout_rate(step):  # it keeps its part of the whole mask
            ((x, axis),) = found[step].items()
            size = nodes.sizes(step)[axis]
            start, _, stride = rows.indices(size)
            step.meta["cut"] = axis, size, start, stride
            step.target, step.kwargs = dropout.drop_slice, {"p": rate}
            step.args = x, Placement.of(step)
        step.args, step.kwargs = map_arg((step.args, step.kwargs), narrowed)
        graph.refresh(step)
        graph.moved.add(step)


class WholeSlice(Rule):
    """Removes a slice that keeps everything, since its backward would still copy."""

    _CONSTANT = op.getitem(tensor.x, anything.where(lambda index: not nodes.among(index)))
    pattern = _CONSTANT.given(lambda m: nodes.same_shape(m.root, m.x) and nodes.is_view(m.root))

    def attempt(self, graph: Graph, m: Match, costs: CostModel) -> str | None:
        is_new = nodes.op(m.x) and len(m.x.users) == 1
        if not is_new or not graph.is_editable(m.root, m.x):
            return "the unsliced tensor is also used elsewhere"
        m.root.replace_all_uses_with(m.x)
        graph.sweep([m.root])
        return None


class UnreadRows(Rule):
    """It edits the nodes before the slice, where other rules put one call in their place."""

    kind, note = "unread rows", "algebra"
    _SLICE = reading(nodes.indexed_axis, [var.axis, var.item], tensor.x)
    pattern = _SLICE.given(lambda m: type(nodes.shape(m.x)[m.axis]) is int)
    is_common = True

    def attempt(self, graph: Graph, m: Match, costs: CostModel) -> str | None:
        every, is_single = range(nodes.sizes(m.x)[m.axis]), type(m.item) is int
        rows = slice(every[m.item], every[m.item] + 1) if is_single else m.item
        unread = 1 - len(every[rows]) / max(1, len(every))
        if not 0 < unread < 1 or not graph.is_editable(m.root, m.x):
            return "it reads all rows or none, or is written to"
        found = _row_by_row(graph, m.root, m.axis, costs.any_size)
        layers = {x: layer for x in found if (layer := linear.read(x))}
        if not layers:
            return "no layer before it works row by row"
        cut = {(x, i) for sources in found.values() for x, i in sources.items() if x not in found}
        matmuls = sum(nodes.count(x) * nodes.sizes(one.weight)[1] for x, one in layers.items())
        copies = 3 * sum(nodes.count(x) for x, _ in cut)  # a slice's gradient has the whole size
        work = Work(0, 6 * len(cut), copies, -3 * unread * matmuls)
        if (gain := costs.gain([], [m.root], work)) is None:
            return TOO_SMALL
        graph.saved_time += gain
        _narrow(graph, found, rows)
        m.root.args = m.x, (*[slice(None)] * m.axis, 0 if is_single else slice(None))
        graph.moved.add(m.root)
        graph.report.swapped.append(Entry(min(layers).meta["path"], self.kind, self.note))
        return None
