"""The one place that decides whether a replacement is faster than the nodes that it replaces.

Both sides are estimated in nanoseconds for a training step on two cores. Matmuls that both sides
make are left out. Only the ratios matter, and only near the sizes at which the two sides meet.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch.fx import Node

from tsfast.rewrite import nodes

_TORCH_CALL, _VIEW, _KERNEL_CALL = 7_000, 3_000, 16_000
_PASS = 0.3  # for each value that is written, and read again
_MULTIPLY_ADD = 0.02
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


# Of the nodes that would go, those among them that are replaced, and the replacement's work.
Judge = Callable[[Sequence[Node], Sequence[Node], Work], bool]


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
    memory, count = nodes.value(node).memory, nodes.count(node)
    if any(nodes.is_tensor(x) and nodes.value(x).memory == memory for x in node.all_input_nodes):
        return _VIEW, 0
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


def pays(old: Sequence[Node], results: Sequence[Node], new: Work, planned: bool = False) -> bool:
    """Whether `new` is the faster. In a plan a call of ours costs next to nothing.

    A GPU is launch-bound at small sizes, and there each kernel has its own trial.
    """
    outputs = [nodes.value(x) for x in results if nodes.is_tensor(x)]
    if not all(x.is_cpu for x in outputs):
        return True
    before = sum(sum(_time_in_torch(node)) for node in old)
    after = (new.values + sum(x.count for x in outputs)) * _PASS + new.multiply_adds * _MULTIPLY_ADD
    calls = new.kernels * (_TORCH_CALL if planned else _KERNEL_CALL) + new.operators * _TORCH_CALL
    return after + calls < before


def always(old: Sequence[Node], results: Sequence[Node], new: Work) -> bool:
    return True
