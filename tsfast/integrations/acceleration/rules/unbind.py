"""A loop over the slices of one tensor. Each slice alone would get a gradient of the whole size."""

from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op

_FEWEST_SLICES = 4


def single_slice(node: Node) -> tuple[int, int] | None:
    """The axis and the position of `x[:, …, i]`."""
    if op(node) != "getitem" or not nodes.is_tensor(first(node)):
        return None
    index = node.args[1] if isinstance(node.args[1], tuple) else (node.args[1],)
    chosen = [i for i, item in enumerate(index) if item is not ... and item != slice(None)]
    if len(chosen) != 1 or type(position := index[chosen[0]]) is not int:
        return None
    return chosen[0] + (nodes.rank(first(node)) - len(index)) * (
        ... in index[: chosen[0]]
    ), position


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
