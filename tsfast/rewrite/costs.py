"""Estimates what a replacement gains, and what a graph takes, from counts and sizes.

The constants are nanoseconds for a training step on one core. A gain leaves out the float32 matmuls
that both sides make. It needs to be right only near the sizes at which the two sides meet.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch.fx import Node

from tsfast.backends import native
from tsfast.backends.precision import operand_dtype
from tsfast.rewrite import nodes

LANES = 16
PASS = 0.3  # for each value that is written, and read again
_PASS_BEYOND_CACHE, _MOST_CACHED = 0.8, 1 << 19
_FORWARD_SHARE = 1 / 3
_TORCH_CALL, _VIEW, _KERNEL_CALL = 7_000, 3_000, 28_000
_MULTIPLY_ADD = 0.02
_GPU_SPEED = 50  # times that of a core, at passes and matmuls. A cautious guess
_TENSOR_CORES = 8  # times as fast again, in half precision
# A matmul's time in half precision, over that in float32.
_WITH_DOTS, _EMULATED, _HALF_SETUP = 0.5, 5, 80_000
_CONVOLUTION_SETUP, _FEWEST_FOR_ONEDNN = 220_000, 20_480

# How many calls and passes each of torch's operators makes, where that is not one.
_CALLS = {
    **dict.fromkeys(("layer_norm", "scaled_dot_product_attention", "pad", "avg_pool1d"), 2),
    **dict.fromkeys(("linear", "matmul", "einsum", "batch_norm", "dropout", "rms_norm"), 4),
    **dict.fromkeys(("conv1d", "conv2d", "conv_transpose1d"), 4),
    "multi_head_attention_forward": 17,
}
FUNCTIONS = ("exp", "sin", "cos", "acos", "tanh", "sigmoid", "gelu", "silu", "elu", "glu")
_PASSES = {
    **dict.fromkeys(("mul", "layer_norm"), 2),
    **dict.fromkeys(("div", "pow", "square", "sqrt", "rsqrt", "reciprocal", "softmax"), 4),
    **dict.fromkeys((*FUNCTIONS, "batch_norm"), 5),
    **dict.fromkeys(("dropout", "rms_norm", "avg_pool1d"), 7),
}
_RECURRENT_CALLS = {"lstm": 4, "gru": 14, "rnn_tanh": 4, "rnn_relu": 4}  # for each step


class Work(NamedTuple):
    """What a replacement takes, besides writing its results."""

    kernels: int = 1  # calls of our ops
    operators: int = 0  # calls of torch's
    values: float = 0  # read and written, summed over its other passes
    multiply_adds: float = 0  # beyond those of the nodes; negative if it spares some
    loops: float = 0  # nanoseconds that the C++ kernel spends within the cache


def _pass_time(count: int) -> float:
    return PASS if count <= _MOST_CACHED else _PASS_BEYOND_CACHE


def _softmax_time(width: int) -> float:
    return 14 + 22 * width * (width < LANES)  # a short row is not vectorised


def _loop_time(node: Node, given: dict[str, Any]) -> float:
    """What torch's operator spends on each row and each matrix, beyond its passes."""
    name = nodes.op(node)
    if attention := nodes.attention_sizes(node):
        heads, queries, keys, size = attention
        is_written_out = nodes.may_draw(node)
        for_query = 4 * keys + (_softmax_time(keys) + 3 * keys if is_written_out else 110)
        return heads * (160 + queries * for_query + (4.5 * queries + 1.5 * keys) * size)
    *outer, width = (1, *nodes.sizes(node))
    rows = math.prod(outer)
    if name == "softmax":
        return rows * _softmax_time(width)
    if name in ("layer_norm", "batch_norm"):
        return rows * (60 if name == "layer_norm" else 15 * len(outer))
    if name == "matmul" and given:
        matrices, work = math.prod(outer[:-1]), _multiply_adds(node)
        is_naive = work < 400 * matrices
        return 80 * matrices + sum(map(nodes.count, given.values())) + 2.7 * work * is_naive
    if einsum := nodes.read_einsum(node):  # it also copies its operands into a matmul's layout
        return 2 * sum(map(nodes.count, einsum.operands))
    if name.startswith("conv") and given:
        x, places = nodes.value(given["input"]), nodes.count(node) / nodes.sizes(node)[1]
        in_onednn = x.sizes[0] > 1 or given["groups"] > 1 or x.count > _FEWEST_FOR_ONEDNN
        return _CONVOLUTION_SETUP * in_onednn + nodes.count(given["weight"]) + 20 * places
    return rows if name == "linear" else 0


def _time_in_torch(node: Node) -> tuple[float, float]:
    """The part that is the same at every size, and the rest."""
    name, given = nodes.op(node), nodes.arguments(node)
    fixed = _CALLS.get(name, 1) * _TORCH_CALL
    if name in _RECURRENT_CALLS:
        y, ends = nodes.value(node)[:2]
        layers, steps = ends.sizes[0], y.count // y.sizes[-1] // ends.sizes[1]
        calls = layers * steps * _RECURRENT_CALLS[name]
        return (10 + calls) * _TORCH_CALL, calls * ends.count / layers * PASS
    if not nodes.is_tensor(node):
        return (fixed, _loop_time(node, given)) if nodes.attention_sizes(node) else (0, 0)
    if nodes.is_view(node):
        return _VIEW, 0
    is_scaled = name in ("mul", "div") and len(node.args) == 2 and nodes.is_number(node.args[1])
    values = nodes.count(node) * (1 if is_scaled else _PASSES.get(name, 1))
    if name in ("linear", "batch_norm") and nodes.is_transposed(nodes.first(node)):
        fixed *= 2 if name == "linear" else 1  # a copy, and the bias apart
        values += 4 * nodes.count(nodes.first(node))  # one value at a time
    return fixed, values * _pass_time(nodes.count(node)) + _loop_time(node, given)


def time_apart_from_matmuls(node: Node) -> float:
    return sum(_time_in_torch(node))


def _multiply_adds(node: Node) -> float:
    """Of the forward pass."""
    name, given = nodes.op(node), nodes.arguments(node)
    scores = 2 * math.prod(nodes.attention_sizes(node) or [0])
    if name in _RECURRENT_CALLS or name == "multi_head_attention_forward":
        x, *others = (nodes.value(x) for x in node.all_input_nodes if nodes.is_tensor(x))
        return math.prod(x.sizes[:-1]) * sum(w.count for w in others if len(w.shape) == 2) + scores
    if not nodes.is_tensor(node):
        return 0
    if "weight" in given and (name == "linear" or name.startswith("conv")):
        return nodes.count(node) * math.prod(nodes.sizes(given["weight"])[1:])
    if name == "matmul" and given:
        return nodes.count(node) * nodes.sizes(given["input"])[-1]
    if einsum := nodes.read_einsum(node):
        sizes = [size for x in einsum.operands for size in nodes.sizes(x)]
        return math.prod(dict(zip("".join(einsum.terms), sizes, strict=True)).values())
    return scores


def _time_for_half(node: Node, uses_dots: bool) -> float:
    """How much longer torch's matmul takes in half precision than ours."""
    if not (matmul := 3 * _multiply_adds(node) * _MULTIPLY_ADD):
        return 0
    if not nodes.is_half(node):  # torch heeds its "medium" precision only on Intel's CPUs
        is_medium = operand_dtype(torch.empty(0, device="cpu")) is torch.bfloat16
        is_ours_alone = is_medium and native.OUTRUNS_BLAS and nodes.op(node) != "linear"
        return matmul * (1 - _WITH_DOTS) if uses_dots and is_ours_alone else 0
    if nodes.tensors(node)[0].dtype is torch.float16 or not native.has_bfloat16_dots():
        return _HALF_SETUP + matmul * (_EMULATED - 1)
    return _HALF_SETUP if uses_dots else _HALF_SETUP - matmul * (1 - _WITH_DOTS)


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


class CostModel(NamedTuple):
    """Says whether a replacement pays."""

    planned: bool  # it will run in a plan, where a call of ours costs next to nothing
    any_size: bool  # accept it even where it is slower

    def gain(
        self, old: Sequence[Node], results: Sequence[Node], new: Work, uses_dots: bool = False
    ) -> float | None:
        """The time that `new` saves by giving the results in place of `old`; None to refuse it."""
        kernels = new.kernels * (_TORCH_CALL if self.planned else _KERNEL_CALL)
        calls, matmuls = kernels + new.operators * _TORCH_CALL, new.multiply_adds * _MULTIPLY_ADD
        counts = [nodes.count(x) for x in old if nodes.is_tensor(x) and not nodes.is_view(x)]
        values = new.values + sum(nodes.count(x) for x in results if nodes.is_tensor(x))
        if is_on_cpu(results):
            before = sum(time_apart_from_matmuls(x) + _time_for_half(x, uses_dots) for x in old)
            passes = values * _pass_time(max(counts, default=0))
            saved = before - calls - matmuls - passes - new.loops
        else:  # each launch costs the host its call, and makes a pass over memory
            matmuls /= _TENSOR_CORES if any(map(nodes.is_half, old)) else 1
            passes = (sum(counts) - values) * _PASS_BEYOND_CACHE
            before = sum(_time_in_torch(x)[0] for x in old)
            saved = before - calls + (passes - matmuls) / _GPU_SPEED
        return saved * _share_of_step(results) if saved > 0 or self.any_size else None
