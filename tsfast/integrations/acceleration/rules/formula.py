"""A run of elementwise arithmetic on large tensors, with the sum that ends it.

It is for a CPU without a compiler: Inductor fuses such runs by itself.
"""

import math
from typing import Any

from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import first, op, unexpanded
from tsfast.integrations.acceleration.rules.perceptron import activation
from tsfast.ops.formula import ARITHMETIC, FUNCTIONS, MOST_AXES, broadcast_shape, formula

_FEWEST_VALUES, _FEWEST_SPARED = 1 << 15, 1 << 18  # a call costs as much as a pass over the latter
_MOST_NODES, _HIGHEST_POWER = 32, 4
_SAVES_RESULT = ("exp", "tanh", "sigmoid", "relu", "sqrt", "rsqrt", "reciprocal")

Term = Any  # a node, a number, or a tuple of an operation and its terms


def _is_constant(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e38


def _term(node: Node) -> Term:
    """The node as operations on its own arguments, or None if the formula has none for it."""
    name, args = op(node), node.args
    if not nodes.is_tensor(node) or not args or "out" in node.kwargs:
        return None
    if kind := activation(node):
        return kind, args[0]
    if node.kwargs or not all(nodes.is_tensor(x) or _is_constant(x) for x in args):
        return None
    if name in ARITHMETIC and len(args) == 2 and node.target not in nodes.AUGMENTED:
        return name, *args
    power = {"square": 2}.get(name) or (name == "pow" and nodes.is_tensor(args[0]) and args[1])
    if _is_constant(power) and power in range(2, _HIGHEST_POWER + 1):
        term: Term = args[0]
        for _ in range(int(power) - 1):  # type: ignore[arg-type]
            term = "mul", term, args[0]
        return term
    return {
        **{function: (function, args[0]) for function in FUNCTIONS if function == name},
        "neg": ("mul", args[0], -1),
        "reciprocal": ("div", 1, args[0]),
        "rsqrt": ("div", 1, ("sqrt", args[0])),
    }.get(name if len(args) == 1 else "")


def is_elementwise(node: Node) -> bool:
    return _term(node) is not None and all(map(nodes.is_tensor, node.all_input_nodes))


def _run_before(root: Node) -> list[Node]:
    """The nodes of root's size that nothing but it needs, with it, in the graph's order."""
    run, waiting = {root}, set(root.all_input_nodes)
    while waiting and len(run) < _MOST_NODES:
        waiting.remove(node := max(waiting))
        alike = nodes.is_tensor(node) and nodes.same_sizes(nodes.shape(node), nodes.shape(root))
        if alike and _term(node) and all(u in run or op(u) == "expand_as" for u in node.users):
            run.add(node)
            waiting.update(node.all_input_nodes)
    return sorted(run)


def _saved(node: Node) -> set[Node]:
    """What torch keeps for this node's backward."""
    operands = node.all_input_nodes
    scales = op(node) == "mul" and any(map(_is_constant, node.args))
    if scales or op(node) in ("add", "sub", "neg"):
        return set()
    return {node} if op(node) in _SAVES_RESULT else set(operands)


def evaluate(
    inputs: list[Tensor], steps: Any, axes: list[int], keeps: bool, averages: bool
) -> Tensor:
    y = formula(inputs, tuple(map(tuple, steps)), sum(1 << axis for axis in axes))
    if averages:
        whole = broadcast_shape(inputs)
        y = y / math.prod(whole[axis] for axis in axes)
    return y if keeps else y.squeeze(tuple(axes))


def rewrite(graph: Graph, node: Node) -> None:
    axes, keeps = nodes.summed_axes(node) or ([], True)
    root = first(node) if axes else node
    if not _term(root) or (axes and len(root.users) > 1) or root in graph.ours:
        return
    value = nodes.example(root)
    if not value.is_cpu or not value.is_floating_point() or value.dim() > MOST_AXES:
        return
    run, size = _run_before(root), nodes.hint(value.numel())
    given = [*{x: None for step in run for x in step.all_input_nodes if x not in run}]
    inputs = [*{unexpanded(x): None for x in given}]
    if not all(nodes.example(x).dtype == value.dtype and nodes.example(x).is_cpu for x in inputs):
        return
    if not nodes.is_spanned(value, [*map(nodes.example, inputs)]):
        return

    def bulk(values: Any) -> int:
        return sum(nodes.hint(nodes.example(x).numel()) for x in {*map(unexpanded, values)})

    # Torch makes a pass for each step, for each slope, and to sum a broadcast input's gradient.
    # The formula makes one forward and one backward.
    learning = [x for x in inputs if nodes.example(x).requires_grad]
    saved = [_saved(step) for step in run] if learning else []
    sums = sum(bulk([x]) < size for x in learning)
    spared = len(run) - 1 + bool(axes) + max(0, sum(map(bool, saved)) - 1) + sums
    if size < _FEWEST_VALUES or spared < 2 or spared * size < _FEWEST_SPARED:
        return
    if learning and bulk(inputs) > 1.1 * bulk(set().union(*saved)):
        return  # it would hold more memory than torch does
    numbers: dict[Any, int] = {x: i for i, x in enumerate(inputs)}
    steps: list[Any] = []

    def number(term: Term) -> int:
        if isinstance(term, Node):
            return number(_term(term)) if term in run else numbers[unexpanded(term)]
        if term not in numbers:
            operands = [*map(number, term[1:]), 0] if isinstance(term, tuple) else None
            steps.append((term[0], *operands[:2]) if operands else ("number", float(term), 0))
            numbers[term] = len(numbers)
        return numbers[term]

    number(root)
    options = tuple(steps), axes, keeps, op(node) == "mean"
    graph.replace("elementwise formula", node, evaluate, inputs, *options, checked=False)
