"""A loop over the slices of one tensor. Each slice alone would get a gradient of the whole size."""

from torch import Tensor
from torch.fx import Node

from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, reading, tensor, var
from tsfast.rewrite.rule import Rule


def single_slice(of: Pattern) -> Pattern:
    """`of[:, …, position]`."""
    return reading(nodes.indexed_axis, [var.axis, var.position.where(lambda i: type(i) is int)], of)


def slices(x: Tensor, axis: int, positions: list[int]) -> list[Tensor]:
    parts = x.unbind(axis)
    return [parts[i] for i in positions]


def _siblings(m: Match) -> dict[Node, int]:
    """The slices along the same axis, with their positions. `unbind`'s may not be written to."""
    users = [x for x in m.x.users if x.meta.get("modes") == m.root.meta["modes"]]
    places = {x: place for x in users if (place := nodes.indexed_axis(x))}
    found = {x: item for x, (axis, item) in places.items() if axis == m.axis and type(item) is int}
    return {x: i for x, i in found.items() if all(user.op != "output" for user in x.users)}


class LoopOverSlices(Rule):
    kind = "loop over slices"
    _SLICE = single_slice(tensor.x).given(lambda m: nodes.value(m.root).requires_grad)
    pattern = _SLICE.given(lambda m: len(_siblings(m)) > 1)
    is_common, needs_check = True, False

    def replacement(self, m: Match) -> Call:
        found = _siblings(m)
        return Call(slices, m.x, m.axis, list(found.values()), results=list(found))

    def work(self, m: Match) -> Work:
        taken, length = len(_siblings(m)), nodes.sizes(m.x)[m.axis]
        zeros = (length - taken) // 4  # in backward, for the slices that nothing reads
        return Work(kernels=0, operators=2 + zeros, values=-taken * nodes.count(m.x))
