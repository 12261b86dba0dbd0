"""Estimates what a replacement gains, and what a graph takes, from counts and sizes.

The constants are nanoseconds for a training step on two cores. A gain leaves out the matmuls that
both sides make. It needs to be right only near the sizes at which the two sides meet.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch.fx import Node

from tsfast.rewrite import nodes

_FORWARD_SHARE = 1 / 3
_TORCH_CALL, _VIEW, _KERNEL_CALL = 7_000, 3_000, 16_000
_PASS = 0.3  # for each value that is written, and read again
_MULTIPLY_ADD = 0.02
_GPU_SPEED = 50  # times that of the two cores, at passes and matmuls. A cautious guess
# What torch's own operators take beyond a pass.
_RANDOM_BIT = 5
_NORM_ROW, _MATMUL_ROW = 100, 1
_CONVOLUTION_SETUP, _CONVOLUTION_PLACE, _CONVOLUTION_WEIGHT = 50_000, 20, 1
_ATTENTION_ROW, _ATTENTION_WEIGHT = 130, 0.5
_RECURRENT_CALLS = {"lstm": 4, "gru": 14, "rnn_tanh": 4, "rnn_relu": 4}  # for each step


class Work(NamedTuple):
    """What a replacement takes, besides writing its results."""

    kernels: int = 1  # calls of our ops
    operators: int = 0  # calls of torch's
    values: float = 0  # read and written, summed over its other passes
    multiply_adds: float = 0  # beyond those of the nodes; negative if it spares some


def _attention_time(rows: int, keys: int, drops: bool) -> float:
    return rows * (_ATTENTION_ROW + keys * (_ATTENTION_WEIGHT + drops * _RANDOM_BIT))


def _time_in_torch(node: Node) -> tuple[float, float]:
    """The part that is the same at every size, and the rest."""
    name, given = nodes.op(node), nodes.arguments(node) or {}
    if name == "multi_head_attention_forward" and given:
        rows = math.prod(nodes.sizes(given["query"])[:-1]) * given["num_heads"]
        drops = bool(given["training"] and given["dropout_p"])
        return 10 * _TORCH_CALL, _attention_time(rows, nodes.sizes(given["key"])[0], drops)
    if name in _RECURRENT_CALLS:
        y, ends = nodes.value(node)[:2]
        layers, steps = ends.sizes[0], y.count // y.sizes[-1] // ends.sizes[1]
        calls = layers * steps * _RECURRENT_CALLS[name]
        return (10 + calls) * _TORCH_CALL, calls * ends.count / layers * _PASS
    if not nodes.is_tensor(node):
        return 0, 0
    if nodes.is_view(node):
        return _VIEW, 0
    count = nodes.count(node)
    fixed, rest = float(_TORCH_CALL), count * _PASS
    if name == "dropout":
        fixed, rest = 2 * fixed, rest + count * _RANDOM_BIT
    elif name in ("layer_norm", "batch_norm"):
        rest += count / nodes.sizes(node)[-1 if name == "layer_norm" else 1] * _NORM_ROW
    elif name == "scaled_dot_product_attention" and given:
        rows, drops = math.prod(nodes.sizes(node)[:-1]), bool(given["dropout_p"])
        fixed, rest = 3 * fixed, rest + _attention_time(rows, nodes.sizes(given["key"])[-2], drops)
    elif name.startswith("conv") and given:
        fixed += _CONVOLUTION_SETUP + nodes.count(given["weight"]) * _CONVOLUTION_WEIGHT
        rest += count / nodes.sizes(node)[1] * _CONVOLUTION_PLACE * given["groups"]
    elif name == "linear":
        fixed, rest = 2 * fixed, rest + count / nodes.sizes(node)[-1] * _MATMUL_ROW
    if name in ("linear", "contiguous") and not nodes.value(nodes.first(node)).is_contiguous:
        rest += 3 * nodes.count(nodes.first(node)) * _PASS  # copied one value at a time
    return fixed, rest


def _multiply_adds(node: Node) -> float:
    """Of the forward pass."""
    name, given = nodes.op(node), nodes.arguments(node) or {}
    if name in _RECURRENT_CALLS or name == "multi_head_attention_forward":
        x, *others = (nodes.value(x) for x in node.all_input_nodes if nodes.is_tensor(x))
        weights = sum(w.count for w in others if len(w.shape) == 2)
        scores = 2 * x.count * nodes.sizes(given["key"])[0] if given else 0
        return math.prod(x.sizes[:-1]) * weights + scores
    if not nodes.is_tensor(node):
        return 0
    if "weight" in given and (name == "linear" or name.startswith("conv")):
        return nodes.count(node) * math.prod(nodes.sizes(given["weight"])[1:])
    if name == "scaled_dot_product_attention" and given:
        return 2 * nodes.count(node) * nodes.sizes(given["key"])[-2]
    if name == "matmul" and given:
        return nodes.count(node) * nodes.sizes(given["input"])[-1]
    if einsum := nodes.read_einsum(node):
        sizes = (
            zip(term, nodes.sizes(x), strict=True) for x, term in zip(*einsum[:2], strict=True)
        )
        return math.prod(dict(pair for pairs in sizes for pair in pairs).values())
    return 0


def _share_of_step(steps: Iterable[Node]) -> float:
    """One if they have a backward pass."""
    tensors = (x for node in steps for x in (node, *node.users) if nodes.is_tensor(x))
    return 1 if any(nodes.value(x).requires_grad for x in tensors) else _FORWARD_SHARE


def is_on_cpu(steps: Iterable[Node]) -> bool:
    tensors = (x for node in steps for x in (node, *node.all_input_nodes) if nodes.is_tensor(x))
    return all(nodes.value(x).is_cpu for x in tensors)


def time_in_torch(steps: Iterable[Node]) -> float:
    """Of a captured graph's nodes as they stand, with their matmuls and any backward pass."""
    total = 0.0
    for node in steps:
        if node.op.startswith("call"):
            fixed, rest = _time_in_torch(node)
            rest += 3 * _multiply_adds(node) * _MULTIPLY_ADD
            total += _share_of_step([node]) * (fixed + rest / (is_on_cpu([node]) or _GPU_SPEED))
    return total


class Judge(NamedTuple):
    """Says whether a replacement pays."""

    planned: bool  # it will run in a plan, where a call of ours costs next to nothing
    any_size: bool  # accept it even where it is slower

    def gain(self, old: Sequence[Node], results: Sequence[Node], new: Work) -> float | None:
        """The time that `new` saves by giving the results in place of `old`; None to refuse it."""
        if is_on_cpu(results):
            calls = new.kernels * (_TORCH_CALL if self.planned else _KERNEL_CALL)
            values = new.values + sum(nodes.count(x) for x in results if nodes.is_tensor(x))
            work = values * _PASS + new.multiply_adds * _MULTIPLY_ADD
            before = sum(sum(_time_in_torch(node)) for node in old)
            saved = before - calls - new.operators * _TORCH_CALL - work
        else:
            saved = _gain_on_gpu(old, new)
        return saved * _share_of_step(results) if saved > 0 or self.any_size else None


def _gain_on_gpu(old: Sequence[Node], new: Work) -> float:
    """Mostly that of fewer launches."""
    launches = [x for x in old if nodes.is_tensor(x) and not nodes.is_view(x)]
    more_values = max(0, new.values - sum(map(nodes.count, launches)))
    work = (more_values * _PASS + new.multiply_adds * _MULTIPLY_ADD) / _GPU_SPEED
    return (len(launches) - new.kernels - new.operators) * _TORCH_CALL - work
