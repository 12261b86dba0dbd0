"""A moving average by padding and pooling, and the series minus it."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.integrations.acceleration.rules import linear
from tsfast.ops.linear import MOST_JOINED_WEIGHTS, decomposed_linear

_MOVES = (
    *("getitem", "narrow", "select", "unsqueeze", "reshape", "clone", "flip"),
    *("repeat", "repeat_interleave", "tile", "expand"),
)


def decompose(x: Tensor, axes: Axes, window: int, time_last: bool) -> tuple[Tensor, Tensor]:
    """The trend as the pool gives it, `[B, C, L]`, and the rest with the axes of x."""
    seasonal, trend = ops.series_decompose(permuted(x, axes), window, time_last)
    return trend.mT, permuted(seasonal, nodes.inverse(axes))


def decompose_rows(x: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """The same for `[B, L]`, which a pool takes as one item of B channels."""
    seasonal, trend = ops.series_decompose(x.T[None], window, True)
    return trend[0].T, seasonal[0].T


def _views(node: Node) -> Iterator[Node]:
    yield node
    for user in node.users:
        if nodes.permutation(user) is not None:
            yield from _views(user)


def _is_copied(node: Node, x: Node) -> bool:
    """Whether it holds values of x, and nothing computed from them."""
    if node is x:
        return True
    moves = op(node) in _MOVES or nodes.permutation(node) is not None
    return moves and _is_copied(first(node), x)


def both_layers(x: Tensor, axes: Axes, *layers_and_window: Any) -> Tensor:
    """`x.permute(axes)` and the result have time last."""
    if x.dim() == 2:
        return decomposed_linear(permuted(x, axes)[..., None], *layers_and_window).squeeze(1)
    return decomposed_linear(permuted(x, (axes[0], axes[2], axes[1])), *layers_and_window)


def _with_both_layers(
    graph: Graph, trend: Node, seasonal: Node, x: Node, axes: Axes, window: int
) -> bool:
    """Where each part goes to a linear layer over time alone, and their results add up."""
    found = []
    for part, order in ((seasonal, axes), (trend, nodes.identity(len(axes)))):
        views = list(_views(part))
        users = {user for view in views for user in view.users} - {*views, seasonal}
        layer = linear.read(user := users.pop()) if len(users) == 1 else None
        if not layer or op(user) != "linear" or nodes.source(layer.x)[1] != order:
            return False
        found.append((nodes.only_user(user), layer.weight, layer.bias))
    (total, w1, b1), (other, w2, b2) = found
    small = nodes.hint(nodes.example(w1).numel()) <= MOST_JOINED_WEIGHTS
    if total is not other or not nodes.addends(total) or not small or not nodes.example(x).is_cpu:
        return False
    return nodes.same_sizes(nodes.shape(w1), nodes.shape(w2)) and graph.replace(
        "moving average and linear layers", total, both_layers, x, axes, w1, b1, w2, b2, window,
        note="algebra", at=trend,
    )  # fmt: skip


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) != "avg_pool1d" or (rank := nodes.rank(node)) not in (2, 3):
        return
    window = nodes.single(argument(node, 1, "kernel_size"))
    if nodes.single(argument(node, 2, "stride")) != 1 or not isinstance(window, int):
        return
    padded, outer = nodes.source(first(node))
    pieces: Any = argument(padded, 0, "tensors") if op(padded) == "cat" else ()
    if op(padded) != "pad" and len(pieces) != 3:
        return
    # Of ends that are copies, the check on random inputs shows whether they are the right ones.
    if not all(_is_copied(piece, pieces[1]) for piece in pieces):
        return
    inner = pieces[1] if pieces else first(padded)
    x, axes = (inner, nodes.identity(rank)) if pieces else nodes.source(inner)
    axes = nodes.compose(axes, outer)
    if not nodes.same_sizes(nodes.compose(nodes.shape(x), axes), nodes.shape(node)):
        return
    differences = [
        user
        for view in _views(node)
        for user in view.users
        if op(user) == "sub"
        and user.args == (x, view)
        and not user.kwargs
        and nodes.compose(axes, nodes.source(view)[1]) == nodes.identity(rank)
    ]
    if differences and _with_both_layers(graph, node, differences[0], x, axes, window):
        return
    if rank == 2:
        if axes == (0, 1):
            graph.replace("moving average", [node, *differences[:1]], decompose_rows, x, window)
        return
    # A large layer over time wants time contiguous, and shows itself by a transpose.
    time_last = any(
        nodes.permutation(view) == (0, 2, 1) and op(user) == "linear"
        for rest in differences
        for view in rest.users
        for user in view.users
    )
    options = nodes.compose(axes, (0, 2, 1)), window, time_last
    graph.replace("moving average", [node, *differences[:1]], decompose, x, *options)
