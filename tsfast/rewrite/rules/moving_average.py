"""A moving average by padding and pooling, and the series minus it."""

from collections.abc import Iterator

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.ops.linear import decomposed_linear
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import compose, first, identity, permuted
from tsfast.rewrite.patterns import Match, View, anything, op, tensor, var, view
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, layer

_MOVES = (
    *("getitem", "narrow", "select", "unsqueeze", "reshape", "clone", "flip"),
    *("repeat", "repeat_interleave", "tile", "expand"),
)


def _is_copied(node: Node, x: Node) -> bool:
    """Whether it holds values of x, and nothing computed from them."""
    if node is x:
        return True
    moves = nodes.op(node) in _MOVES or nodes.permutation(node) is not None
    return moves and _is_copied(first(node), x)


# Of ends that are copies, the check on random inputs shows whether they are the right ones.
_JOINED = op.cat([tensor.front, tensor.x, tensor.back], anything).given(
    lambda m: _is_copied(m.front, m.x) and _is_copied(m.back, m.x)
)
_PADDED = op.pad(tensor.x.transposed("inner"), anything, "replicate")
_TREND = op.avg_pool1d((_JOINED | _PADDED).transposed("outer"), [var.window], 1).named("trend")


def _series(m: Match) -> View:
    """x as the pool takes it, with time last."""
    return View(m.x, compose(m.inner or identity(len(m.outer)), m.outer))


def _objection(m: Match) -> str | None:
    if not nodes.same_sizes(compose(nodes.shape(m.x), _series(m).axes), nodes.shape(m.trend)):
        return "its padding does not keep the length"
    if not isinstance(m.window, int) or m.window % 2 == 0:
        return "its window is not an odd number"
    return None


def decompose(x: View, window: int, time_last: bool) -> tuple[Tensor, Tensor]:
    """The trend as the pool gives it, and the rest with the axes of x."""
    if len(x.axes) == 2:  # which a pool takes as one item of many channels
        seasonal, trend = ops.series_decompose(x.get().T[None], window, True)
        return trend[0].T, permuted(seasonal[0].T, nodes.inverse(x.axes))
    series = x.then((0, 2, 1))
    seasonal, trend = ops.series_decompose(series.get(), window, time_last)
    return trend.mT, permuted(seasonal, nodes.inverse(series.axes))


def both_layers(x: View, on_rest: Layer, on_trend: Layer, window: int) -> Tensor:
    weights = on_rest.weight, on_rest.bias, on_trend.weight, on_trend.bias
    if len(x.axes) == 2:
        return decomposed_linear(x.get()[..., None], *weights, window).squeeze(1)
    return decomposed_linear(x.then((0, 2, 1)).get(), *weights, window)


def _views(node: Node) -> Iterator[Node]:
    yield node
    for user in node.users:
        if nodes.permutation(user) is not None:
            yield from _views(user)


class MovingAverage(Rule):
    kind = "moving average"
    pattern = _TREND
    _REST = var.x - view.trend

    def objection(self, m: Match) -> str | None:
        return _objection(m)

    def replacement(self, m: Match) -> Call:
        rest = self._rests(m)[:1]
        # A large layer over time wants time contiguous, and shows itself by a transpose.
        flipped = [x for one in rest for x in one.users if nodes.permutation(x) == (0, 2, 1)]
        time_last = any(nodes.op(user) == "linear" for x in flipped for user in x.users)
        return Call(decompose, _series(m), m.window, time_last, results=[m.root, *rest])

    def _rests(self, m: Match) -> list[Node]:
        """The nodes that are x minus the trend, unless the caller could ask for its gradient."""
        wanted = m.x, View(m.root, nodes.inverse(_series(m).axes))
        users = [user for x in _views(m.root) for user in x.users]
        if nodes.value(m.x).requires_grad and "output" in [x.op for x in users]:
            return []
        return [x for x in users if wanted in [(d.x, d.trend) for d in self._REST.matches(x)]]


class WithLinearLayers(Rule):
    """Each part goes to a linear layer over time, and their results add up, as in DLinear."""

    kind, note = "moving average and linear layers", "algebra"
    _REST = (var.x - _TREND.transposed("back_axes")).private.transposed("rest_axes")
    _ON_TREND = layer(var.trend.transposed("trend_axes"), "on_trend")
    pattern = layer(_REST, "on_rest").private + _ON_TREND.private
    cpu_only = "its kernel runs on a CPU only"

    def objection(self, m: Match) -> str | None:
        plain, axes = identity(nodes.rank(m.trend)), _series(m).axes
        orders = m.on_rest.axes, m.on_trend.axes, m.trend_axes, compose(axes, m.back_axes)
        if m.rest_axes != axes or set(orders) != {plain}:
            return "its layers do not both run over time"
        if not nodes.same_shape(m.on_rest.weight, m.on_trend.weight):
            return "its layers differ in size"
        return _objection(m)

    def replacement(self, m: Match) -> Call:
        return Call(both_layers, _series(m), m.on_rest, m.on_trend, m.window)

    def work(self, m: Match) -> Work:
        weights = nodes.count(m.on_rest.weight)  # are joined in each call, and spare one matmul
        rows = nodes.count(m.root) // nodes.sizes(m.root)[-1]
        return Work(values=2 * weights, multiply_adds=-rows * weights)
