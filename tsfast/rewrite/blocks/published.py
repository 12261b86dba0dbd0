"""Replacements for the modules of the TimeEmb and TFDNet authors."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core.children import is_unmodified, weights_of
from tsfast.ops.core.layout import as_pairs
from tsfast.ops.norm import rescale_in_layout, without_affine
from tsfast.ops.time_frequency_scale import encode_scale
from tsfast.rewrite.blocks.swap import Calls, Swap, has, is_served, rate_of, varied_series


class TimeEmbModel(Swap):
    kind = "TimeEmb"
    replaces_children = False
    gradient_tolerance = 2e-3  # one ReLU that rounds to the other side of zero shows

    @classmethod
    def matches(cls, layer: Any) -> bool:
        switches = "use_revin", "use_hour_index", "use_day_index"
        return has(layer, "emb_hour", "emb_day", "w", "model", *switches)

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        for x in varied_series(layer.w.shape[1], layer.emb_hour.shape[1]):
            yield [(x, torch.tensor([1, 1000]), torch.tensor([999, 2], dtype=torch.int32))]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        padded: Any = (*args, None, None)
        x, hour, day = padded[:3]
        uses = (
            (layer.use_hour_index, layer.emb_hour, hour),
            (layer.use_day_index, layer.emb_day, day),
        )
        lookups = [(bank, index) for used, bank, index in uses if used]
        whole = all(isinstance(i, Tensor) and i.shape == x.shape[:1] for _, i in lookups)
        if len(args) > 3 or not is_served(x, 3, layer.w) or not whole:
            return NotImplemented
        slots = [index.to(x.device) % len(bank) for bank, index in lookups]
        index = torch.stack(slots, 1) if slots else x.new_empty(len(x), 0, dtype=torch.int64)
        arguments = x, [bank for bank, _ in lookups], index, layer.w[0]
        if not layer.use_revin:
            return _head(layer.model, ops.spectral_modulate(*arguments).mT).mT
        y, mean, std = ops.norm_spectral_modulate(*arguments)
        return rescale_in_layout(_head(layer.model, y.mT).mT.to(std.dtype), std, mean)


def _head(model: Any, x: Tensor) -> Tensor:
    if is_unmodified(model, nn.Sequential) and len(model) == 3 and is_unmodified(model[1], nn.ReLU):
        (w1, b1), (w2, b2) = (weights_of(model[i]) or (None, None) for i in (0, 2))
        if w1 is not None and b1 is not None and w2 is not None and b2 is not None:
            return ops.feed_forward(x, w1, b1, w2, b2, "relu")
    return model(x)


def _encode(
    block: Any, x: Tensor, gain: Tensor | None = None, total: Tensor | None = None
) -> Tensor:
    kind, names = "shared", ["wc"]
    if hasattr(block, "wc1"):
        kind, names = "individual", ["wc1", "wc2"]
    elif hasattr(block, "wg1"):
        kind, names = "gated", ["wc", "wg1"]
    weights = [as_pairs(getattr(block, name)) for name in (*names, "wf1", "bf1")]
    return encode_scale(
        x, kind, weights, block.n_fft, block.n_fft // 2, rate_of(block.dropout), gain, total
    )


def _length_of(block: Any) -> int:
    return (block.window - 1) * (block.n_fft // 2)


class TFDNetBlock(Swap):
    kind = "TFDNet encoder"

    @classmethod
    def matches(cls, layer: Any) -> bool:
        return has(layer, "n_fft", "window", "wf1", "bf1", "dropout")

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        yield [(torch.randn(2 * getattr(layer, "enc", 3), _length_of(layer)),)]

    @classmethod
    def replayed(cls, args: tuple[Any, ...]) -> list[Calls]:
        return []  # the generated call has the only length that is served

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        if len(args) != 1 or not is_served(args[0], 2, layer.wf1):
            return NotImplemented
        (rows,), channels = args, len(layer.wc1) if hasattr(layer, "wc1") else 1
        if rows.shape[1] != _length_of(layer) or len(rows) % channels:
            return NotImplemented
        return _encode(layer, rows.unflatten(0, (-1, channels)).mT).mT.flatten(0, 1)


class TFDNetModel(Swap):
    kind = "TFDNet"

    @classmethod
    def matches(cls, layer: Any) -> bool:
        parts = "encoder_list", "mlp1", "mlp2", "linear1", "decompsition", "revin_layer"  # sic
        return has(layer, "dropout", *parts)

    @classmethod
    def probes(cls, layer: Any) -> Iterator[Calls]:
        for x in varied_series(layer.linear1.in_features, layer.revin_layer.num_features):
            yield [(x,)]

    @classmethod
    def run(cls, layer: Any, *args: Any) -> Any:
        head, norm, encoders = layer.linear1, layer.revin_layer, layer.encoder_list
        if len(args) != 1 or not is_served(args[0], 3, head.weight):
            return NotImplemented
        if args[0].shape[1:] != (head.in_features, norm.num_features):
            return NotImplemented
        window, total = layer.decompsition.moving_avg.kernel_size, None
        weight, bias = (norm.affine_weight, norm.affine_bias) if norm.affine else (None, None)
        last = bool(getattr(norm, "subtract_last", False))
        x, shift, scale = ops.reversible_norm(args[0], weight, bias, norm.eps, last)
        norm.stdev = scale  # as its own forward leaves them
        setattr(norm, "last" if last else "mean", shift)
        seasonal, trend = ops.series_decompose(x, window, time_last=True)
        single = len(encoders) == 1
        gains = [[None] if single else mix.weight[0].unbind() for mix in (layer.mlp1, layer.mlp2)]
        for encoder, seasonal_gain, trend_gain in zip(encoders, *gains, strict=True):
            total = _encode(encoder.block_seasonal, seasonal, seasonal_gain, total)
            total = _encode(encoder.block_trend, trend, trend_gain, total)
        assert total is not None
        y = ops.dropout(head(total.mT), rate_of(layer.dropout))
        if norm.affine:
            scale, shift = without_affine(norm, scale, shift)
        return rescale_in_layout(y.mT.float(), scale, shift)
