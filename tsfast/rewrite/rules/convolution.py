"""Convolutions. On a CPU, torch lays their weights out afresh in every call.

Small, grouped and circular ones have kernels that read everything where it lies. One with many
weights and few patches becomes a matmul.
"""

import math
import operator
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
from tsfast.rewrite.patterns import Match, View, anything, op, reading, tensor, var, view
from tsfast.rewrite.rule import CUDNN, Rule
from tsfast.rewrite.rules import linear
from tsfast.rewrite.values import hint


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
    shifts = None if bias is None else bias.repeat_interleave(weight.shape[2])
    y = F.linear(dense(x.mT), weight.flatten(1).T, shifts)
    return y.unflatten(2, weight.shape[1:]).transpose(1, 2).flatten(2)


def circular_conv(x: View, weight: Tensor, bias: Tensor | None) -> Tensor:
    return ops.circular_conv(dense(x.get()), weight, bias).mT


class CircularConvolution(Rule):
    """Over a circularly padded series, as the usual value embedding is."""

    kind = "circular convolution"
    pattern = op.conv1d(op.pad(view.x, var.margins, "circular"), var.weight, var.bias)

    def objection(self, m: Match) -> str | None:
        taps = nodes.sizes(m.weight)[2]
        if nodes.rank(m.root) != 3:
            return "it has no batch axis"
        if taps % 2 == 0 or list(m.margins) != [taps // 2] * 2:
            return "its padding does not keep the length"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(circular_conv, m.x.then((0, 2, 1)), m.weight, m.bias)

    def work(self, m: Match) -> Work:
        outputs, channels, taps = nodes.sizes(m.weight)
        return Work(values=_places(m) * taps * min(outputs, channels))  # the taps are written out


def _places(m: Match) -> int:
    """How many values each channel of the result has."""
    return nodes.count(m.root) // nodes.sizes(m.root)[1]


class _Convolution(Rule):
    is_common, cpu_only = True, CUDNN

    def objection(self, m: Match) -> str | None:
        if nodes.rank(m.x) != nodes.rank(m.weight):
            return "it has no batch axis"
        if linear.read(m.whole or m.root):
            return "it is a linear layer"
        if m.whole and min(_ends(m)) < 0:
            return "more steps are cut from its result than it pads"
        return None


def _are_counts(option: Any) -> bool:
    return all(type(n) is int and n >= 0 for n in option)


def _steps_cut(node: Node) -> int | None:
    """How many of the last steps a slice leaves out, as a causal convolution's does."""
    axis, part = nodes.indexed_axis(node) or (0, None)
    if axis != 2 or not isinstance(part, slice) or part.start or part.step not in (None, 1):
        return None
    length = nodes.shape(nodes.first(node))[2]
    if type(length) is not int and (part.stop or 0) > 0:  # the number would differ between calls
        return None
    return hint(length) - nodes.sizes(node)[2]


_ZEROS = op.pad(tensor.x, var.zeros.where(_are_counts), "constant", anything.where(operator.not_))
_PADDED = _ZEROS.given(lambda m: len(m.zeros) == 2) | tensor.x
_OPTIONS = var.stride, var.padding, var.dilation, var.groups
_WHOLE = op.conv1d(_PADDED, var.weight, var.bias, *_OPTIONS).named("whole")
# A `conv1d`, with any zeros that are added before it and any steps that are cut after it.
_PADDED_AND_CUT = reading(_steps_cut, var.cut, _WHOLE.private) | _WHOLE


def _ends(m: Match) -> tuple[int, int]:
    """The zeros at each end that stand for all the padding and for the cut."""
    reach = m.dilation[0] * (nodes.sizes(m.weight)[2] - 1)
    named = {"same": (reach // 2, reach - reach // 2), "valid": (0, 0)}
    (before, after), zeros = named.get(m.padding, m.padding * 2), m.zeros or (0, 0)
    return before + zeros[0], after + zeros[1] - (m.cut or 0) * m.stride[0]


class GroupedConvolution(_Convolution):
    kind, is_common = "grouped convolution", False
    pattern = _PADDED_AND_CUT.given(lambda m: m.groups != 1)

    def objection(self, m: Match) -> str | None:
        if reason := super().objection(m):
            return reason
        if not has_kernel(nodes.sizes(m.x)[1], nodes.sizes(m.weight), m.stride[0]):
            return "its groups are wide, or have several channels and a stride"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(ops.grouped_conv, m.x, m.weight, m.bias, *m.stride, _ends(m), *m.dilation)

    def work(self, m: Match) -> Work:
        return Work(loops=25 * math.prod(nodes.sizes(m.root)[:2]))


class SmallConvolution(_Convolution):
    kind = "small convolution"
    pattern = _PADDED_AND_CUT.given(lambda m: m.groups == 1 and m.stride == (1,))

    def replacement(self, m: Match) -> Call:
        return Call(small.convolve, m.x, m.weight, m.bias, *m.dilation, _ends(m))

    def work(self, m: Match) -> Work:
        padding = nodes.count(m.x) if m.zeros else 0  # this copy stays
        cut = 2 * nodes.count(m.root) if m.cut else 0  # a slice's backward fills and copies
        arithmetic = _places(m) * nodes.count(m.weight) / 8  # it packs nothing
        loops = linear.gathering_time(View(m.x, (0, 2, 1)), nodes.sizes(m.root)[1])
        return Work(operators=6, values=padding - cut, multiply_adds=arithmetic, loops=2 * loops)


def _patch_values(m: Match) -> int:
    return _places(m) * math.prod(nodes.sizes(m.weight)[1:])


class ByPatches(_Convolution):
    kind = "wide convolution"
    _OPTIONS = var.stride.where(_are_counts), var.padding.where(_are_counts)
    _ARGUMENTS = tensor.x, var.weight, var.bias, *_OPTIONS
    pattern = op.conv1d(*_ARGUMENTS) | op.conv2d(*_ARGUMENTS)

    def objection(self, m: Match) -> str | None:
        if reason := super().objection(m):
            return reason
        margins = 0, 0, *m.padding
        padded = math.prod(n + 2 * more for n, more in zip(nodes.sizes(m.x), margins, strict=True))
        if _patch_values(m) > max(2 * nodes.count(m.weight), padded):
            return "its patches would take more memory than its input and its weights"
        return None

    def replacement(self, m: Match) -> Call:
        return Call(by_patches, m.x, m.weight, m.bias, m.stride, m.padding)

    def work(self, m: Match) -> Work:
        return Work(operators=12, values=4 * _patch_values(m))


class IntoPatches(_Convolution):
    """A transposed convolution whose patches lie side by side."""

    kind = "wide convolution"
    _ANY = op.conv_transpose1d(tensor.x, var.weight, var.bias, var.stride)
    pattern = _ANY.given(lambda m: m.stride == nodes.sizes(m.weight)[2:])

    def replacement(self, m: Match) -> Call:
        return Call(into_patches, m.x, m.weight, m.bias)

    def work(self, m: Match) -> Work:
        return Work(operators=12, values=4 * nodes.count(m.root))
