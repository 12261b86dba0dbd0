"""A moving average by padding and pooling, and the series minus it."""

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.ops.linear import decomposed_linear
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call, is_watched
from tsfast.rewrite.nodes import compose, first, identity, permuted
from tsfast.rewrite.patterns import Match, View, anything, op, reading, tensor, var
from tsfast.rewrite.rule import Rule
from tsfast.rewrite.rules.linear import Layer, read

_MOVES = (
    *("getitem", "narrow", "select", "unsqueeze", "reshape", "clone", "flip"),
    *("repeat", "repeat_interleave", "tile", "expand"),
)


def _is_copied(node: Node, x: Node) -> bool:
    """Whether it holds values of x, and nothing computed from them."""
    moves = nodes.op(node) in _MOVES or nodes.permutation(node) is not None
    return node is x or (moves and _is_copied(first(node), x))


# Of ends that are copies, the check on random inputs shows whether they are the right ones.
_JOINED = op.cat([tensor.front, tensor.x, tensor.back], anything).given(
    lambda m: _is_copied(m.front, m.x) and _is_copied(m.back, m.x)
)
_PADDED = op.pad(tensor.x.transposed("inner"), anything, "replicate")
_TREND = op.avg_pool1d((_JOINED | _PADDED).transposed("outer"), [var.window], 1).named("trend")
_REST = (var.x - _TREND.transposed("undone")).given(
    lambda m: m.undone == nodes.inverse(_series(m).axes)
)


def _series(m: Match) -> View:
    """x as the pool takes it, with time last."""
    return View(m.x, compose(m.inner or identity(len(m.outer)), m.outer))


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


class MovingAverage(Rule):
    kind = "moving average"
    pattern = _TREND

    def objection(self, m: Match) -> str | None:
        if not nodes.same_sizes(compose(nodes.shape(m.x), _series(m).axes), nodes.shape(m.trend)):
            return "its padding does not keep the length"
        if not isinstance(m.window, int) or m.window % 2 == 0:
            return "its window is not an odd number"
        return None

    def replacement(self, m: Match) -> Call:
        rest = [] if m.root is m.trend else [m.root]
        # A large layer over time wants time contiguous, and shows itself by a transpose.
        flipped = [x for one in rest for x in one.users if nodes.permutation(x) == (0, 2, 1)]
        time_last = any(nodes.op(user) == "linear" for x in flipped for user in x.users)
        return Call(decompose, _series(m), m.window, time_last, results=[m.trend, *rest])


class Decomposition(MovingAverage):
    """The trend and the series minus it, unless the caller could ask for the trend's gradient."""

    pattern = _REST.given(lambda m: not is_watched(m.trend))
    is_common = True  # the trend alone is tried next


class WithLinearLayers(MovingAverage):
    """Each part goes to a linear layer over time, and their results add up, as in DLinear."""

    kind, note = "moving average and linear layers", "algebra"
    _ON_REST = reading(read, var.on_rest, _REST.private.transposed("rest_axes"))
    _ON_TREND = reading(read, var.on_trend, var.trend.transposed("trend_axes"))
    pattern = _ON_REST.private + _ON_TREND.private
    cpu_only = "its kernel runs on a CPU only"

    def objection(self, m: Match) -> str | None:
        orders = {m.on_rest.axes, m.on_trend.axes, m.trend_axes}
        if m.rest_axes != _series(m).axes or orders != {identity(nodes.rank(m.trend))}:
            return "its layers do not both run over time"
        if not nodes.same_shape(m.on_rest.weight, m.on_trend.weight):
            return "its layers differ in size"
        return super().objection(m)

    def replacement(self, m: Match) -> Call:
        return Call(both_layers, _series(m), m.on_rest, m.on_trend, m.window)

    def work(self, m: Match) -> Work:
        weights = nodes.count(m.on_rest.weight)  # are joined in each call, and spare one matmul
        rows = nodes.count(m.root) // nodes.sizes(m.root)[-1]
        return Work(values=2 * weights, multiply_adds=-rows * weights)
