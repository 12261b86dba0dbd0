"""A copy into another layout, which torch makes one value at a time."""

from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op
from tsfast.ops.transpose import dense


def rewrite(graph: Graph, node: Node) -> None:
    plain = op(node) == "contiguous" and len(node.args) == 1 and not node.kwargs
    if plain and not nodes.example(first(node)).is_contiguous():
        graph.replace("", node, dense, first(node), checked=False)
