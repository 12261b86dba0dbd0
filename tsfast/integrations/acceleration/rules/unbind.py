"""A loop over the slices of one tensor. Each slice alone would get a gradient of the whole size."""

from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first

_FEWEST_SLICES = 4


def single_slice(node: Node) -> tuple[int, int] | None:
    """The axis and the position of `x[:, …, i]`."""
    found = nodes.indexed_axis(node)
    return found if found and type(found[1]) is int else None


def slices(x: Tensor, axis: int, positions: list[int]) -> list[Tensor]:
    parts = x.unbind(axis)
    return [parts[i] for i in positions]


def rewrite(graph: Graph, node: Node) -> None:
    if not (own := single_slice(node)) or not nodes.example(node).requires_grad:
        return
    found = {
        user: at[1] for user in first(node).users if (at := single_slice(user)) and at[0] == own[0]
    }
    found = {
        user: i
        for user, i in found.items()
        if graph.same_mode(user, node) and "output" not in [x.op for x in user.users]
    }
    if len(found) >= max(_FEWEST_SLICES, nodes.hint(nodes.shape(first(node))[own[0]]) // 4):
        options = own[0], list(found.values())
        graph.replace("loop over slices", list(found), slices, first(node), *options, checked=False)
