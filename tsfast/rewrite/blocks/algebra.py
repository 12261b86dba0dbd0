"""Replacements for blocks that do far more arithmetic than their results need."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.fx import Node

from tsfast.ops import correlation, inception, modes
from tsfast.ops.transpose import dense
from tsfast.reference.legendre import legendre_states
from tsfast.rewrite import nodes
from tsfast.rewrite.blocks.swap import Block, Swap, Unfit
from tsfast.rewrite.graph import Call
from tsfast.rewrite.rules.legendre import lowest_modes, real_and_imaginary
from tsfast.runtime.compare import BLOCK, compare


def _complex_weight(layer: Any, rank: int) -> list[Tensor]:
    """A childless module's one complex weight, held whole or as a pair; otherwise nothing."""
    weights = list(layer._parameters.values())
    if layer._modules or not weights or any(w is None or w.dim() != rank for w in weights):
        return []
    is_pair = len(weights) == 2 and weights[0].shape == weights[1].shape
    return weights if (len(weights) == 1 if weights[0].is_complex() else is_pair) else []


def _convolutions(layer: Any) -> list[Any]:
    parts = list(layer._modules.values())
    return list(parts[0]) if len(parts) == 1 and isinstance(parts[0], nn.ModuleList) else parts


class Inception(Swap):
    kind, note = "InceptionConv2d", "algebra"
    shape_free = frozenset({"conv2d", "stack", "mean", "sum", "add", "div"})

    def matches(self, layer: Any) -> bool:
        parts = _convolutions(layer)
        matching = len(parts) > 1 and all(isinstance(part, nn.Conv2d) for part in parts)
        called = not isinstance(layer, nn.ModuleList | nn.ModuleDict | nn.Sequential)
        return called and matching and len({(p.in_channels, p.out_channels) for p in parts}) == 1

    def guesses(self, block: Block) -> Iterator[Call]:
        if found := inception.same_convolutions(_convolutions(block.layer)):
            yield Call(inception.inception_conv2d, *block.tensors(4), *found)


def auto_correlation(q: Tensor, k: Tensor, v: Tensor, count: int, is_shared: bool) -> Tensor:
    y = correlation.auto_correlation(q.flatten(2), k.flatten(2), v.flatten(2), count, is_shared)
    return y.unflatten(2, v.shape[2:])


class AutoCorrelation(Swap):
    kind, note = "AutoCorrelation", "algebra"
    accounts_for: ClassVar = {"topk": 1, "remainder": 1, "mod": 1, "int": 99, "item": 99}

    def matches(self, layer: Any) -> bool:
        methods = [name for name in dir(type(layer)) if "delay" in name]
        return bool(methods) and hasattr(layer, "factor") and not list(layer.parameters())

    def guesses(self, block: Block) -> Iterator[Call]:
        q, k, v = block.tensors(4, 4, 4)
        count = correlation.lag_count(nodes.sizes(q)[1], block.layer.factor)
        yield Call(auto_correlation, q, k, v, count, block.layer.training)

    def check(self, block: Block, probed: Callable[[Node], Any]) -> None:
        """A probe picks few lags. So the scores of all of them must be the usual ones."""
        q, k = map(probed, block.tensors(4, 4))
        length = q.shape[1]
        spectrum = torch.fft.rfft(q, dim=1) * torch.fft.rfft(k, length, dim=1).conj()
        scores = torch.fft.irfft(spectrum, length, dim=1).mean((2, 3))
        scores = scores.mean(0, keepdim=True) if block.layer.training else scores
        for node in block.steps:
            name = nodes.op(node).strip("_")
            ranked = probed(nodes.first(node)) if name == "topk" else scores
            is_usual = not compare(ranked.reshape(-1, length)[: len(scores)], scores, BLOCK[0])
            if not is_usual or (name in ("mod", "remainder") and node.args[1] != length):
                raise Unfit("it chooses its lags in another way")


def _mode_lists(layer: Any) -> list[list[int]]:
    return [value for value in vars(layer).values() if type(value) is list]


def fourier_modes(x: Tensor, weights: list[Tensor], chosen: Any, places: Any) -> Tensor:
    y = modes.fourier_modes(x, *real_and_imaginary(weights), list(chosen), list(places))
    return dense(y.permute(0, 2, 3, 1))


class FourierBlock(Swap):
    kind, note = "FourierModes", "algebra"
    lists = 1

    def matches(self, layer: Any) -> bool:
        weights, lists = _complex_weight(layer, 4), _mode_lists(layer)
        are_modes = all(found and all(type(m) is int for m in found) for found in lists)
        has_lists = len(lists) == self.lists and are_modes
        return bool(weights) and has_lists and len(lists[0]) == weights[0].shape[3]

    def guesses(self, block: Block) -> Iterator[Call]:
        (chosen,), weights = _mode_lists(block.layer), _complex_weight(block.layer, 4)
        for places in (list(range(len(chosen))), chosen):
            yield Call(fourier_modes, *block.tensors(4), weights, chosen, places)


def fourier_cross(q: Tensor, k: Tensor, weights: Any, lists: Any, activation: str) -> Tensor:
    chosen = list(lists[0]), list(lists[1])
    y = modes.fourier_cross_modes(q, k, *real_and_imaginary(weights), *chosen, activation)
    return dense(y.permute(0, 2, 3, 1))


class FourierCross(FourierBlock):
    lists = 2

    def guesses(self, block: Block) -> Iterator[Call]:
        weights, lists = _complex_weight(block.layer, 4), _mode_lists(block.layer)
        for activation in ("tanh", "complex tanh", "softmax"):
            yield Call(fourier_cross, *block.tensors(4, 4), weights, lists, activation)

    def scales(self, block: Block) -> Sequence[float]:
        """The inputs are small, so that the tanh does not amplify rounding errors."""
        _, length, _, size = nodes.sizes(block.tensors(4)[0])
        return [0.5 / (length * size**0.5) ** 0.5]


class LegendreStates(Swap):
    """This swap and `LowestModes` gain nothing alone. rules/legendre.py fuses their results."""

    kind, note = "LegendreMemory", "algebra"

    def matches(self, layer: Any) -> bool:
        held = [x for x in layer._buffers.values() if x is not None]
        if layer._modules or layer._parameters or len(held) < 2 or held[1].dim() != 1:
            return False
        return held[0].shape == (len(held[1]), len(held[1]))

    def guesses(self, block: Block) -> Iterator[Call]:
        held = [x for x in block.layer._buffers.values() if x is not None]
        yield Call(legendre_states, *block.tensors(3), *held[:2])


class LowestModes(Swap):
    kind, note = LegendreStates.kind, "algebra"

    def matches(self, layer: Any) -> bool:
        weights = _complex_weight(layer, 3)
        return bool(weights) and len(weights[0]) > 1

    def guesses(self, block: Block) -> Iterator[Call]:
        yield Call(lowest_modes, *block.tensors(4), _complex_weight(block.layer, 3))
