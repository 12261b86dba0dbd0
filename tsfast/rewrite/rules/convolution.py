"""Convolutions on a CPU, where torch lays the weights out afresh in every call.

Small and grouped ones have kernels that read everything where it lies. One with many weights and
few patches becomes a matmul.
"""

import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.ops import linear as small
from tsfast.ops.convolution import has_kernel
from tsfast.ops.transpose import dense
from tsfast.rewrite import nodes
from tsfast.rewrite.costs import Work
from tsfast.rewrite.graph import Call
from tsfast.rewrite.patterns import Match, Pattern, View, anything, op, reading, tensor, var
from tsfast.rewrite.rule import CUDNN, Rule
from tsfast.rewrite.rules import linear


def per_axis(option: Any, node: Node) -> list[Any]:
    """A convolution's option, for each axis that it slides along."""
    given = list(option) if isinstance(option, list | tuple) else [option]
    return given * (nodes.rank(node) - 2) if len(given) == 1 else given


def by_patches(x: Tensor, weight: Tensor, bias: Any, strides: Any, padding: Any) -> Tensor:
    x = F.pad(x, [n for n in padding[::-1] for _ in range(2)]) if any(padding) else x
    for axis, (taps, stride) in enumerate(zip(weight.shape[2:], strides, strict=True), 2):
        count = (x.shape[axis] - taps) // stride + 1
        if taps != stride and count > 1:
            x = x.unfold(axis, taps, stride)
        else:  # the backward of `unfold` is slow
            x = x if count * taps == x.shape[axis] else x.narrow(axis, 0, count * taps)
            x = x.unflatten(axis, (count, taps)).movedim(axis + 1, -1)
    places = len(strides) + 1
    patches = dense(x.movedim(1, places)).flatten(places)
    return small.dense_linear(patches, weight.flatten(1), bias).movedim(-1, 1)


def into_patches(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The transposed convolution whose patches lie side by side."""
    shifts = None if bias is None else bias.repeat_interleave(weight.shape[2])
    y = F.linear(dense(x.mT), weight.flatten(1).T, shifts)
    return y.unflatten(2, weight.shape[1:]).transpose(1, 2).flatten(2)


class _Convolution(Rule):
    is_common, cpu_only = True, CUDNN

    def objection(self, m: Match) -> str | None:
        options = [n for x in (m.stride, m.padding, m.dilation) if x for n in per_axis(x, m.root)]
        if nodes.rank(m.x) != nodes.rank(m.weight):
            return "it has no batch axis"
        if linear.read(m.whole or m.root):
            return "it is a linear layer"
        if m.whole and min(_options(m)[1]) < 0:
            return "more steps are cut from its result than it pads"
        if not m.whole and not all(type(n) is int for n in options):
            return "its padding is not given as a number"
        return None


def _zeros_added(node: Node) -> tuple[int, int] | None:
    given = nodes.arguments(node) if nodes.op(node) == "pad" else None
    if not given or given["mode"] != "constant" or given["value"] or len(given["pad"]) != 2:
        return None
    return tuple(given["pad"]) if all(type(n) is int and n >= 0 for n in given["pad"]) else None


def _steps_cut(node: Node) -> int | None:
    """How many of the last steps a slice leaves out, as a causal convolution's does."""
    axis, part = nodes.indexed_axis(node) or (0, None)
    if axis != 2 or not isinstance(part, slice) or part.start or part.step not in (None, 1):
        return None
    return nodes.sizes(nodes.first(node))[2] - nodes.sizes(node)[2]


def _padded_and_cut(stride: Any, groups: Any) -> Pattern:
    """A `conv1d`, with any zeros that are added before it and any steps that are cut after it."""
    x = reading(_zeros_added, "zeros", tensor.x) | tensor.x
    whole = op.conv1d(x, var.weight, var.bias, stride, var.padding, var.dilation, groups)
    return reading(_steps_cut, "cut", whole.named("whole").private) | whole.named("whole")


def _options(m: Match) -> tuple[int, tuple[int, int], int]:
    """The stride, the zeros at each end and the dilation of a match of `_padded_and_cut`."""
    stride, padding, dilation = (
        per_axis(x, m.whole)[0] for x in (m.stride or 1, m.padding, m.dilation)
    )
    reach = dilation * (nodes.sizes(m.weight)[2] - 1)
    named = {"same": (reach // 2, reach - reach // 2), "valid": (0, 0)}
    (before, after), zeros = named.get(padding, (padding, padding)), m.zeros or (0, 0)
    return stride, (before + zeros[0], after + zeros[1] - (m.cut or 0) * stride), dilation


class GroupedConvolution(_Convolution):
    kind, is_common = "grouped convolution", False
    pattern = _padded_and_cut(var.stride, anything.where(lambda groups: groups != 1))

    def objection(self, m: Match) -> str | None:
        if reason := super().objection(m):
            return reason
        if not has_kernel(nodes.sizes(m.x)[1], nodes.sizes(m.weight), _options(m)[0]):
            return "its groups are wide, or have several channels and a stride"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(ops.grouped_conv, m.x, m.weight, m.bias, *_options(m))

    def work(self, m: Match) -> Work:
        return Work(loops=25 * math.prod(nodes.sizes(m.root)[:2]))


class SmallConvolution(_Convolution):
    kind = "small convolution"
    pattern = _padded_and_cut(stride=1, groups=1)

    def replacement(self, m: Match) -> Call:
        _, ends, dilation = _options(m)
        return Call(small.convolve, m.x, m.weight, m.bias, dilation, ends)

    def work(self, m: Match) -> Work:
        places = nodes.count(m.root) // nodes.sizes(m.root)[1]
        padding = nodes.count(m.x) if m.zeros else 0  # this copy stays
        cut = 2 * nodes.count(m.root) if m.cut else 0  # a slice's backward fills and copies
        arithmetic = places * nodes.count(m.weight) / 8  # it packs nothing
        loops = linear.gathering_time(View(m.x, (0, 2, 1)), nodes.sizes(m.root)[1])
        return Work(operators=6, values=padding - cut, multiply_adds=arithmetic, loops=2 * loops)


class ByPatches(_Convolution):
    kind = "wide convolution"
    _ARGUMENTS = tensor.x, var.weight, var.bias, var.stride, var.padding
    pattern = op.conv1d(*_ARGUMENTS) | op.conv2d(*_ARGUMENTS)

    def objection(self, m: Match) -> str | None:
        if reason := super().objection(m):
            return reason
        if self._patch_values(m) > max(2 * nodes.count(m.weight), self._padded_values(m)):
            return "its patches would take more memory than its input and its weights"
        return None

    def replacement(self, m: Match) -> Call:
        options = (per_axis(x, m.root) for x in (m.stride, m.padding))
        return Call(by_patches, m.x, m.weight, m.bias, *options)

    def work(self, m: Match) -> Work:
        return Work(operators=12, values=4 * self._patch_values(m))

    @staticmethod
    def _patch_values(m: Match) -> int:
        return nodes.count(m.root) // nodes.sizes(m.root)[1] * math.prod(nodes.sizes(m.weight)[1:])

    @staticmethod
    def _padded_values(m: Match) -> int:
        margins = [0, 0, *per_axis(m.padding, m.root)]
        return math.prod(n + 2 * more for n, more in zip(nodes.sizes(m.x), margins, strict=True))


class IntoPatches(_Convolution):
    kind = "wide convolution"
    pattern = op.conv_transpose1d(tensor.x, var.weight, var.bias, var.stride)

    def objection(self, m: Match) -> str | None:
        if per_axis(m.stride, m.root) != [nodes.sizes(m.weight)[2]]:
            return "its patches overlap or have gaps"
        return super().objection(m)

    def replacement(self, m: Match) -> Call:
        return Call(into_patches, m.x, m.weight, m.bias)

    def work(self, m: Match) -> Work:
        return Work(operators=12, values=4 * nodes.count(m.root))
