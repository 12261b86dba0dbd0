"""A loop over the slices of one tensor. Each slice alone would get a gradient of the whole size."""

from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, reading, tensor
from tsfast.rewrite.rule import Rule


def single_slice(node: Node) -> tuple[int, int] | None:
    """The axis and the position of `x[:, …, i]`."""
    found = nodes.indexed_axis(node)
    return found if found and type(found[1]) is int else None


def slices(x: Tensor, axis: int, positions: list[int]) -> list[Tensor]:
    parts = x.unbind(axis)
    return [parts[i] for i in positions]


def _siblings(m: Match) -> dict[Node, int]:
    """The slices along the same axis, with their positions. `unbind`'s may not be written to."""
    found = {user: single_slice(user) for user in m.x.users}
    return {
        user: place[1]
        for user, place in found.items()
        if place and place[0] == m.place[0] and user.meta["modes"] == m.root.meta["modes"]
        if "output" not in [x.op for x in user.users]
    }


class LoopOverSlices(Rule):
    kind = "loop over slices"
    pattern = reading(single_slice, "place", tensor.x).where(
        lambda x: nodes.is_tensor(x) and nodes.value(x).requires_grad
    )
    is_common, needs_check = True, False

    def objection(self, m: Match) -> str | None:
        return "it is the only slice" if len(_siblings(m)) < 2 else None

    def replacement(self, m: Match) -> Call:
        found = _siblings(m)
        return Call(slices, m.x, m.place[0], list(found.values()), results=list(found))

    def work(self, m: Match) -> Work:
        taken, length = len(_siblings(m)), nodes.sizes(m.x)[m.place[0]]
        zeros = (length - taken) // 4  # in backward, for the slices that nothing reads
        return Work(kernels=0, operators=2 + zeros, values=-taken * nodes.count(m.x))
