"""One step of the filtered states of a Legendre memory. algebra.py names the two halves."""

from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op
from tsfast.integrations.acceleration.rules.unbind import single_slice
from tsfast.ops.legendre import legendre_memory
from tsfast.reference.legendre import legendre_states, lowest_modes


def _is_whole(node: Node) -> bool:
    index = node.args[1] if op(node) == "getitem" else None
    return isinstance(index, tuple) and all(x in (slice(None), slice(0, None), ...) for x in index)


def rewrite(graph: Graph, node: Node) -> None:
    if not (chosen := single_slice(node)):
        return
    filtered, axes = nodes.source(first(node), exclusive=True)
    if filtered.target is not lowest_modes or len(filtered.users) > 1:
        return
    if axes[chosen[0]] != 3 or [axis for axis in axes if axis != 3] != [0, 1, 2]:
        return
    states, *weights = filtered.args
    assert isinstance(states, Node)
    states, axes = nodes.source(first(states) if _is_whole(states) else states)
    if states.target is legendre_states and axes == (1, 2, 3, 0):
        arguments = *states.args, *weights, chosen[1]
        graph.replace(
            "LegendreMemory", node, legendre_memory, *arguments, note="algebra", checked=False
        )
