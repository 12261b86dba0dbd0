"""A run of elementwise arithmetic, with the sum that ends it, in one pass on a CPU.

Inductor fuses such runs by itself.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from tsfast.ops.formula import MOST_AXES, broadcast_shape, formula
from tsfast.reference.formula import ARITHMETIC, FUNCTIONS
from tsfast.rewrite import costs, nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.nodes import op
from tsfast.rewrite.patterns import Match, reading, var
from tsfast.rewrite.rule import Goal, Rule
from tsfast.rewrite.values import Value
from tsfast.runtime.formula import Row, Term, power

_MOST_NODES, _POWERS = 32, (2, 3, 4)
_BLOCK_VALUES, _BLOCK_TIME = 512, 400
_EXPONENTS = {"square": 2, "reciprocal": -1, "rsqrt": -0.5}
_SAVES_RESULT = ("exp", "tanh", "sigmoid", "relu", "sqrt", "rsqrt", "reciprocal")


def _is_constant(x: Any) -> bool:
    return type(x) in (int, float) and abs(x) < 1e38


def term_of(node: Node) -> Term | None:
    """The node as operations on its own arguments, if the formula has them."""
    name, args = op(node), node.args
    if not nodes.is_tensor(node) or not args or node.meta["writes"]:
        return None
    if kind := nodes.activation(node):
        return Term(kind, args[0])
    if nodes.is_cast(node):
        return Term("identity", args[0])
    if node.kwargs or not all(nodes.is_tensor(x) or _is_constant(x) for x in args):
        return None
    x = args[0]
    if (len(args) == 2 and name in ARITHMETIC) or (len(args) == 1 and name in FUNCTIONS):
        return Term(name, *[float(a) if _is_constant(a) else a for a in args])  # type: ignore[arg-type]
    if len(args) == 2 and name == "pow" and nodes.is_tensor(x) and args[1] in _POWERS:
        return power(x, args[1])
    if len(args) == 1 and name in _EXPONENTS:
        return power(x, _EXPONENTS[name])
    return Term("mul", x, -1) if len(args) == 1 and name == "neg" else None


def _may_be_inner(node: Node, end: Node) -> bool:
    """The formula computes in float32, so a cast that rounds can only end it."""
    if not (nodes.same_shape(node, end) and node.meta["modes"] == end.meta["modes"]):
        return False
    rounds = nodes.is_cast(node) and nodes.is_half(node)
    return bool(term_of(node)) and nodes.dtype(node).is_floating_point and not rounds


def _run_before(end: Node) -> list[Node] | None:
    """The nodes of end's size that nothing but it needs, with it, in the graph's order."""
    if not term_of(end):
        return None
    run = nodes.only_for([end], lambda node: _may_be_inner(node, end))
    return sorted(itertools.islice(run, _MOST_NODES))


def _inputs(run: list[Node]) -> list[Node]:
    return list(dict.fromkeys(x for step in run for x in step.all_input_nodes if x not in run))


def _is_read_as(x: Value, end: Value) -> bool:
    """A small tensor of integers or flags is converted first, as torch's arithmetic does."""
    return x.dtype.is_floating_point or (not x.dtype.is_complex and 4 * x.count <= end.count)


def _saved(node: Node) -> set[Node]:
    """What torch keeps for this node's backward."""
    scales = op(node) == "mul" and any(map(_is_constant, node.args))
    if scales or op(node) in ("add", "sub", "neg", "to"):
        return set()
    return {node} if op(node) in _SAVES_RESULT else set(node.all_input_nodes)


def _block_values(end: Value, inputs: list[Value], summed: Any) -> int:
    """A block has the last two runs of axes along which the same tensors are broadcast."""

    def repeated(axis: int) -> list[bool]:
        own = [((1,) * len(end.shape) + x.sizes)[axis - len(end.shape)] == 1 for x in inputs]
        return [*own, bool(summed) and axis in summed[0]]

    axes = [axis for axis in reversed(end.order) if end.sizes[axis] > 1]
    runs = [math.prod(end.sizes[i] for i in run) for _, run in itertools.groupby(axes, repeated)]
    return min(math.prod(runs[:2]), _BLOCK_VALUES)


def _rows(run: list[Node], inputs: list[Node]) -> tuple[Row, ...]:
    terms: dict[Node, Any] = {}
    for node in run:
        term: Any = term_of(node)
        terms[node] = term.with_inputs(lambda x: terms.get(x) or x)
    return terms[run[-1]].rows(inputs)


def evaluate(
    inputs: list[Tensor], steps: Any, axes: Any, keeps: bool, averages: bool, dtype: torch.dtype
) -> Tensor:
    inputs = [x if x.is_floating_point() else x.float() for x in inputs]
    summed = sum(1 << axis for axis in axes)
    y = formula(inputs, steps, summed, torch.float32 if averages else dtype)
    if averages:
        whole = broadcast_shape(inputs)
        y = (y / math.prod(whole[axis] for axis in axes)).to(dtype)
    return y if keeps else y.squeeze(tuple(axes))


class Formula(Rule):
    kind = "elementwise formula"
    _RUN = reading(_run_before, var.run)
    pattern = reading(nodes.summed_axes, var.summed, _RUN.private) | _RUN
    goals = Goal.EAGER  # a plan fuses its own steps
    is_common, needs_check, cpu_only = True, False, "formulas run on a CPU only"

    def objection(self, m: Match) -> str | None:
        end, inputs = nodes.value(m.run[-1]), _inputs(m.run)
        if len(m.run) + bool(m.summed) < 2:
            return "it is a single step"
        if not end.dtype.is_floating_point or len(end.shape) > MOST_AXES:
            return "it is not real, or has too many axes"
        if not all(_is_read_as(x, end) for x in map(nodes.value, inputs)):
            return "one of its inputs is complex, or a large tensor of integers"
        saved = sum(map(nodes.count, set().union(*map(_saved, m.run))))
        if end.requires_grad and sum(map(nodes.count, inputs)) > 1.1 * saved:
            return "it would hold more memory for backward than torch does"
        return None

    def replacement(self, m: Match) -> Call:
        inputs, (axes, keeps) = _inputs(m.run), m.summed or ([], True)
        steps, averages = _rows(m.run, inputs), op(m.root) == "mean"
        return Call(evaluate, inputs, steps, axes, keeps, averages, nodes.dtype(m.root))

    def work(self, m: Match) -> Work:
        size, inputs = nodes.count(m.run[-1]), [*map(nodes.value, _inputs(m.run))]
        steps = sum(3 if op(node) in costs.FUNCTIONS else 1 for node in m.run)
        large = sum(x.count == size for x in inputs)
        sums = sum(x.requires_grad and x.count < size for x in inputs)  # torch's, in backward
        blocks = size / _block_values(nodes.value(m.run[-1]), inputs, m.summed)
        loops = (steps + len(inputs) - large) * size * costs.PASS
        loops += _BLOCK_TIME * (blocks - size / _BLOCK_VALUES)
        return Work(operators=2, values=size * (large - sums / 2 - bool(m.summed) / 2), loops=loops)
