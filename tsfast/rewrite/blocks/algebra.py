"""Replacements for blocks that do far more arithmetic than their results need.

Each is a guess from the shapes of a module's weights, and stands only if its probe agrees.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast.ops import correlation, inception, modes
from tsfast.ops.core.opaque import opaque
from tsfast.ops.transpose import dense
from tsfast.reference import legendre
from tsfast.rewrite.blocks.swap import Calls, Swap, is_served

# A captured graph holds each of these as one call, for rules/legendre.py to find.
legendre_states = opaque(legendre.legendre_states)
lowest_modes = opaque(legendre.lowest_modes)


class Algebra(Swap):
    note = "algebra"
    gradient_tolerance = 1e-3


def _complex_weights(layer: Any, rank: int) -> tuple[Tensor, Tensor] | None:
    """The two parts of a childless module's one complex weight, held whole or as a pair."""
    weights = list(layer._parameters.values())
    if layer._modules or not weights or any(w is None or w.dim() != rank for w in weights):
        return None
    if len(weights) == 1 and weights[0].is_complex():
        return weights[0].real, weights[0].imag
    paired = len(weights) == 2 and weights[0].shape == weights[1].shape
    return (weights[0], weights[1]) if paired and not weights[0].is_complex() else None


class Inception(Algebra):
    kind = "InceptionConv2d"

    @classmethod
    def convolutions(cls, layer: Any) -> list[Any]:
        parts = list(layer._modules.values())
        return list(parts[0]) if len(parts) == 1 and isinstance(parts[0], nn.ModuleList) else parts

    @classmethod
    def matches(cls, layer: Any) -> bool:
        parts = cls.convolutions(layer)
        matching = len(parts) > 1 and all(isinstance(part, nn.Conv2d) for part in parts)
        called = not isinstance(layer, nn.ModuleList | nn.ModuleDict | nn.Sequential)
        return called and matching and len({(p.in_channels, p.out_channels) for p in parts}) == 1

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        for size in ((3, 14), (13, 2)):
            yield [(torch.randn(2, cls.convolutions(layer)[0].in_channels, *size),)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        found = inception.same_convolutions(cls.convolutions(layer))
        if len(args) != 1 or found is None or not is_served(args[0], 4, *found[0]):
            return NotImplemented
        return inception.inception_conv2d(args[0], *found)


class AutoCorrelation(Algebra):
    kind = "AutoCorrelation"

    @classmethod
    def matches(cls, layer: Any) -> bool:
        methods = [name for name in dir(type(layer)) if "delay" in name]
        return bool(methods) and hasattr(layer, "factor") and not list(layer.parameters())

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        for queries, keys in ((48, 48), (56, 40), (40, 56)):
            yield [(*(torch.randn(3, n, 2, 4) for n in (queries, keys, keys)), None)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 4 or not all(is_served(x, 4) for x in args[:3]):
            return NotImplemented
        q, k, v, mask = args
        count = correlation.lag_count(q.shape[1], layer.factor)
        # At an odd length the usual code's inverse FFT loses a step.
        if mask is not None or q.shape[1] % 2 or not 0 < count <= q.shape[1]:
            return NotImplemented
        y = correlation.auto_correlation(
            q.flatten(2), k.flatten(2), v.flatten(2), count, layer.training
        )
        return y.unflatten(2, v.shape[2:]), None


def _mode_lists(layer: Any) -> list[list[int]]:
    return [value for value in vars(layer).values() if type(value) is list]


def _has_modes(x: Any, real: Tensor, chosen: list[int]) -> bool:
    return (
        is_served(x, 4, real) and x.shape[2:] == real.shape[:2] and max(chosen) <= x.shape[1] // 2
    )


class FourierBlock(Algebra):
    kind = "FourierModes"
    lists = 1
    to_lowest = True  # whether mode `index[m]` is written to place m

    @classmethod
    def matches(cls, layer: Any) -> bool:
        weights, lists = _complex_weights(layer, 4), _mode_lists(layer)
        whole = all(modes and all(type(m) is int for m in modes) for modes in lists)
        return bool(
            weights and len(lists) == cls.lists and whole and len(lists[0]) == weights[0].shape[3]
        )

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        heads, size = next(layer.parameters()).shape[:2]
        lists = _mode_lists(layer)
        for extra in (2, 7):
            lengths = [2 * max(modes) + extra for modes in (lists[0], lists[-1], lists[-1])]
            yield [
                (
                    *(torch.randn(2, n, heads, size) / (n * size**0.5) ** 0.5 / 2 for n in lengths),
                    None,
                )
            ]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        weights, (chosen,) = _complex_weights(layer, 4), _mode_lists(layer)
        if len(args) != 4 or not weights or not _has_modes(args[0], weights[0], chosen):
            return NotImplemented
        places = list(range(len(chosen))) if cls.to_lowest else chosen
        return dense(
            modes.fourier_modes(args[0], *weights, chosen, places).permute(0, 2, 3, 1)
        ), None


class FourierBlockInPlace(FourierBlock):
    to_lowest = False


class FourierCross(FourierBlock):
    lists = 2
    activation = "tanh"

    @classmethod
    def replayed(cls, args: tuple[Any, ...]) -> list[Calls]:
        """At the real sizes, but with values at which the tanh does not amplify rounding."""
        call = super().replayed(args)[0][0]
        small = (x / (2 * x[0, :, 0].norm() + 1e-9) if isinstance(x, Tensor) else x for x in call)
        return [[tuple(small)]]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        weights, lists = _complex_weights(layer, 4), _mode_lists(layer)
        if len(args) != 4 or not weights:
            return NotImplemented
        if not all(_has_modes(x, weights[0], m) for x, m in zip(args[:2], lists, strict=True)):
            return NotImplemented
        y = modes.fourier_cross_modes(
            args[0], args[1], *weights, lists[0], lists[1], cls.activation
        )
        return dense(y.permute(0, 2, 3, 1)), None


class FourierCrossComplex(FourierCross):
    activation = "complex tanh"


class FourierCrossSoftmax(FourierCross):
    activation = "softmax"


class LegendreStates(Algebra):
    """This and `LowestModes` only name what a module does. The rule that finds the two side by
    side in a graph makes the gain."""

    kind = "LegendreMemory"
    note = "algebra, where its graph is captured"

    @classmethod
    def system(cls, layer: Any) -> tuple[Tensor, Tensor] | None:
        held = [x for x in layer._buffers.values() if x is not None]
        if layer._modules or layer._parameters or len(held) < 2 or held[1].dim() != 1:
            return None
        return (held[0], held[1]) if held[0].shape == (len(held[1]), len(held[1])) else None

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return cls.system(layer) is not None

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        yield [(torch.randn(2, 3, 9),)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        system = cls.system(layer)
        if len(args) != 1 or not system or not is_served(args[0], 3, *system):
            return NotImplemented
        return legendre_states(args[0], *system)


class LowestModes(Algebra):
    kind, note = LegendreStates.kind, LegendreStates.note

    @classmethod
    def matches(cls, layer: Any) -> bool:
        weights = _complex_weights(layer, 3)
        return weights is not None and len(weights[0]) > 1

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        order, _, count = next(layer.parameters()).shape
        yield [(torch.randn(2, 2, order, 2 * count + 3),)]

    @classmethod
    def replayed(cls, args: tuple[Any, ...]) -> list[Calls]:
        return []

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        weights = _complex_weights(layer, 3)
        if len(args) != 1 or not weights or not is_served(args[0], 4, *weights):
            return NotImplemented
        if weights[0].shape[2] > args[0].shape[3] // 2 + 1:
            return NotImplemented
        return lowest_modes(args[0], *weights)
