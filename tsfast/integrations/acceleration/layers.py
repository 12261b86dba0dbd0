"""Replacements for the small layers that forecasting codebases keep copying.

They serve where no graph is captured: without example inputs, and in a model that has hooks.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.backends import select
from tsfast.integrations.acceleration.swap import (
    Calls,
    Swap,
    has,
    is_served,
    rate_of,
    varied_series,
)
from tsfast.ops.cycle import gather_cycle
from tsfast.ops.decomposition import decompose_as_pooling
from tsfast.ops.norm import rescale_in_layout, without_affine
from tsfast.ops.patch import patch_count


class Norm(Swap):
    kind = "RevIN"
    has_rule = True

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return has(layer, "num_features", "eps", "affine") and not has(layer, "running_mean")

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        spoiled = torch.randn(2, 37, layer.num_features)
        spoiled[0, 3, 0] = torch.nan
        for x in (*varied_series(11, layer.num_features), spoiled):
            yield [(x, "norm"), (next(varied_series(5, layer.num_features)), "denorm")]
        yield [(x, "norm"), (torch.randn(2, layer.num_features, 5).mT, "denorm")]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        weight, bias = (layer.affine_weight, layer.affine_bias) if layer.affine else (None, None)
        if len(args) != 2 or not is_served(args[0], 3, weight) or getattr(layer, "non_norm", False):
            return NotImplemented
        (x, mode), last = args, bool(getattr(layer, "subtract_last", False))
        if mode == "norm" and (weight is None or len(weight) == x.shape[2]):
            y, center, layer.stdev = ops.reversible_norm(x, weight, bias, layer.eps, last)
            setattr(layer, "last" if last else "mean", center)
            return y
        if mode != "denorm" or layer.stdev.shape != (x.shape[0], 1, x.shape[2]):
            return NotImplemented
        scale, shift = layer.stdev, layer.last if last else layer.mean
        if scale.dtype != x.dtype:
            return NotImplemented
        if weight is not None:
            scale, shift = without_affine(layer, scale, shift)
        return rescale_in_layout(x, scale, shift)


def window_of(layer: nn.Module) -> int:
    """The size of the one average pool that a module without parameters holds, or else zero."""
    inside = list(layer.modules())[1:]
    if not inside or len(inside) > 2 or not isinstance(inside[-1], nn.AvgPool1d):
        return 0
    return 0 if list(layer.parameters()) else inside[-1].kernel_size[0]  # type: ignore[index]


class Decomposition(Swap):
    kind = "series decomposition"
    has_rule = True
    time_last = False  # how the pool lays out the trend, which depends on how it was padded

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return window_of(layer) > 0

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        window = window_of(layer)
        for x in (*varied_series(2 * window + 3, 3), torch.randn(1, window // 3 + 2, 20)):
            yield [(x,)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 1 or not is_served(args[0], 3):
            return NotImplemented
        while not isinstance(layer, nn.AvgPool1d):
            (layer,) = layer.children()
        return decompose_as_pooling(args[0], layer.kernel_size[0], cls.time_last)  # type: ignore[index]


class MovingAverage(Decomposition):
    kind = "moving average"

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        parts = super().run(layer, *args)
        return parts if parts is NotImplemented else parts[1]


class TimeLastDecomposition(Decomposition):
    time_last = True


class TimeLastMovingAverage(MovingAverage):
    time_last = True


class Cycle(Swap):
    kind = "recurrent cycle"

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return has(layer, "cycle_len") and isinstance(getattr(layer, "data", None), nn.Parameter)

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        cycle = layer.cycle_len
        yield [(torch.tensor([0, 1, cycle - 1, 3 * cycle + 2, -1]), 2 * cycle + 3)]
        yield [(torch.tensor([cycle // 2], dtype=torch.int32), 2)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 2 or not is_served(layer.data, 2) or len(layer.data) != layer.cycle_len:
            return NotImplemented
        index, length = args
        whole = isinstance(index, Tensor) and index.dtype in (torch.int32, torch.int64)
        if not whole or index.dim() != 1 or index.device != layer.data.device or length < 1:
            return NotImplemented
        return gather_cycle(layer.data, index, length)


class Patches(Swap):
    kind = "patch embedding"
    has_rule = True

    @classmethod
    def matches(cls, layer: Any) -> bool:
        parts = "padding_patch_layer", "value_embedding", "position_embedding", "dropout"
        return has(layer, "patch_len", "stride", *parts)

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        for x in varied_series(layer.patch_len + 3 * layer.stride + 1, 3):
            yield [(x.mT,)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        project, table = layer.value_embedding, layer.position_embedding.pe
        if len(args) != 1 or not is_served(args[0], 3, project.weight, table):
            return NotImplemented
        x, stride, padding = args[0].mT, layer.stride, layer.padding_patch_layer.padding[1]
        position = table[0, : patch_count(x.shape[1], layer.patch_len, stride, padding)]
        tokens = ops.patch_embed(
            x, project.weight, project.bias, position, stride, padding, rate_of(layer.dropout)
        )
        return tokens.flatten(0, 1), x.shape[2]


class Dropout(Swap):
    kind = "dropout"
    has_rule = True

    @classmethod
    def matches(cls, layer: Any) -> bool:
        bare = not list(layer.children()) and not layer.state_dict()
        return bare and isinstance(getattr(layer, "p", None), float | int)

    @classmethod
    def obstacle(cls, layer: Any) -> str | None:
        if type(layer) is not nn.Dropout:  # Monte Carlo dropout has a switch that no probe knows
            return "it is not torch's own Dropout"
        return None

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        yield [(torch.randn(9, 13),)]

    @classmethod
    def replayed(cls, seen: Calls) -> Calls:
        return []  # torch's own class is the same at every size

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 1 or not isinstance(x := args[0], Tensor) or x.is_nested:
            return NotImplemented
        if not layer.training:
            return x
        if not x.is_floating_point() or x.is_sparse or select(x) == "reference":
            return NotImplemented
        return ops.dropout(x, layer.p)
