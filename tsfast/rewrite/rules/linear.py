"""A linear layer or a 1×1 convolution, over any axis."""

import math
from typing import Any, NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast.ops import linear as small
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import Axes, permuted
from tsfast.rewrite.patterns import Match, View, op, reading, tensor, var, view
from tsfast.rewrite.rule import Goal, Rule
from tsfast.rewrite.values import ANY_ARGUMENT

_CONVOLUTION = op.conv1d(var.x, var.weight, var.bias) | op.conv2d(var.x, var.weight, var.bias)


class Layer(NamedTuple):
    """`linear(x.permute(axes), weight, bias)`, with the axes then put back."""

    weight: Any
    bias: Any
    axes: Axes = ()
    half: int | None = None  # which half of its units is taken, if not all

    def tensors(self) -> tuple[Tensor, Tensor | None]:
        """As `F.linear` takes them."""
        weight, bias, half = self.weight.flatten(1), self.bias, self.half
        if half is None:
            return weight, bias
        return weight.chunk(2)[half], None if bias is None else bias.chunk(2)[half]


def read(node: Node) -> Layer | None:
    rank = nodes.rank(node)
    if given := nodes.arguments(node, "linear"):
        weight, bias = given["weight"], given["bias"]
        fits = bias is None or nodes.same_sizes(nodes.shape(bias), nodes.shape(weight)[:1])
        if fits and nodes.rank(weight) == 2:
            return Layer(weight, bias, nodes.identity(rank))
    for m in _CONVOLUTION.matches(node):
        if nodes.rank(m.weight) == rank and set(nodes.sizes(m.weight)[2:]) == {1}:
            return Layer(m.weight, m.bias, (0, *range(2, rank), 1))
    return None


def gathering_time(x: View, outputs: int) -> float:
    """The kernels put rows in the vector lanes. Where x lies transposed, they come in runs."""
    sizes, order = nodes.sizes(x.base), nodes.value(x.base).order
    run = math.prod(sizes[axis] for axis in order[order.index(x.axes[-1]) + 1 :])
    values = nodes.count(x.base) * (1 + outputs / sizes[x.axes[-1]])
    return 0 if run == 1 else 6 * values / run


def linear(x: View, weight: Tensor, bias: Tensor | None, out: Axes, cast: Any) -> Tensor:
    rows = x.get() if cast is None else x.get().to(cast)
    return permuted(small.linear(rows, weight.flatten(1), bias), out)


class Linear(Rule):
    """The op reads x where it lies, and calls torch's own matmul where that is the faster."""

    pattern = reading(read, var.layer, view.x).where(lambda x: nodes.op(x) == "linear")
    needs_check, uses_dots = False, True

    def replacement(self, m: Match) -> Call:
        weight, bias, axes, _ = m.layer
        # Autocast saves a cast of an argument. That is cheaper than the copy which we would save.
        x, dtype = nodes.value(m.x.base), nodes.dtype(m.root)
        is_saved = nodes.value(m.root).requires_grad and nodes.value(weight).requires_grad
        cast = dtype if is_saved and x.memory == ANY_ARGUMENT and x.dtype != dtype else None
        return Call(linear, m.x.then(axes), weight, bias, nodes.inverse(axes), cast)

    def work(self, m: Match) -> Work:
        outputs, inputs = nodes.sizes(m.layer.weight)[:2]
        rows = nodes.count(m.root) // outputs
        is_narrow = min(outputs, inputs) > 1 and small.is_narrow((outputs, inputs), rows)
        spared = rows * outputs * inputs / 4 * _is_wide(m.root)
        # Autocast casts a shared weight once, where we convert it in each call.
        weight, loops = m.layer.weight, rows * (-20 if is_narrow else 1)
        is_shared = len(weight.users) > 1 and nodes.dtype(weight) != nodes.dtype(m.root)
        converted = outputs * inputs * is_shared
        # A permuted input that was contiguous by chance is unlikely to be so after other rules.
        operators = 3 if m.x.axes == nodes.identity(len(m.x.axes)) else 0
        return Work(operators=operators, values=converted, multiply_adds=-spared, loops=loops)


def _is_wide(node: Node) -> bool:
    found = read(node) if nodes.is_tensor(node) and nodes.value(node).is_cpu else None
    if found is None or nodes.count(node) * nodes.sizes(found.weight)[1] < small.FEWEST_LARGE:
        return False
    shape = nodes.sizes(found.weight)[:2]
    return small.is_wide(shape, nodes.count(node) // shape[0], nodes.dtype(node))


class WideLinear(Linear):
    kind, note = "large linear layer", "torch's BLAS is not tuned for this CPU"
    pattern = Linear.pattern.where(_is_wide)
    goals = Goal.EAGER | Goal.COMPILED


class Pointwise(Linear):
    kind = "1×1 convolution"
    pattern = reading(read, var.layer, view.x).where(lambda x: nodes.op(x) != "linear")
    needs_check = True


def as_one_layer(x: Tensor, first: Layer, second: Layer) -> Tensor:
    bias = second.bias if first.bias is None else F.linear(first.bias, second.weight, second.bias)
    return F.linear(x, second.weight @ first.weight, bias)


def _spared(m: Match) -> int:
    """Multiply-adds of the forward pass."""
    (hidden, inputs), outputs = nodes.sizes(m.first.weight), nodes.sizes(m.second.weight)[0]
    rows = math.prod(nodes.sizes(m.x)[:-1])
    return rows * hidden * (inputs + outputs) - (rows + hidden) * inputs * outputs


class ConsecutiveLayers(Rule):
    """With many rows, multiplying the two weights costs less than the hidden layer does."""

    kind, note = "consecutive linear layers", "algebra: they become one matrix"
    _FIRST = reading(read, var.first, tensor.x).where(lambda x: nodes.op(x) == "linear")
    _BOTH = reading(read, var.second, _FIRST.private).where(lambda x: nodes.op(x) == "linear")
    pattern = _BOTH.given(lambda m: _spared(m) > 0)
    goals = Goal.EAGER | Goal.COMPILED  # a plan multiplies the weights once, by itself
    is_common, uses_dots = True, True

    def replacement(self, m: Match) -> Call:
        return Call(as_one_layer, m.x, m.first, m.second, inline=True)

    def work(self, m: Match) -> Work:
        return Work(kernels=0, operators=14, multiply_adds=-_spared(m))
