"""Replacements for the modules of the TimeEmb, TFDNet and CycleNet authors."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from tsfast import ops
from tsfast.ops.core.layout import as_pairs
from tsfast.ops.cycle import gather_cycle
from tsfast.ops.linear import linear
from tsfast.ops.norm import rescale_in_layout, undoing_affine
from tsfast.ops.time_frequency_scale import encode_scale
from tsfast.rewrite.blocks.swap import Block, Swap, Unfit
from tsfast.rewrite.graph import Call


class _Normalizing(Swap):
    def scales(self, block: Block) -> Sequence[float]:
        return 2.0, 3e-3  # tiny values show where an epsilon sits


def timeemb(x: Tensor, lookups: Any, weight: Tensor, layers: Any, normalizes: bool) -> Tensor:
    slots = [index.to(x.device) % len(bank) for bank, index in lookups]
    index = torch.stack(slots, 1) if slots else x.new_empty(len(x), 0, dtype=torch.int64)
    arguments = x, [bank for bank, _ in lookups], index, weight[0]
    w1, b1, w2, b2 = layers
    if not normalizes:
        return ops.feed_forward(ops.spectral_modulate(*arguments).mT, w1, b1, w2, b2, "relu").mT
    y, mean, std = ops.norm_spectral_modulate(*arguments)
    y = ops.feed_forward(y.mT, w1, b1, w2, b2, "relu").mT
    return rescale_in_layout(y.to(std.dtype), std, mean)


class TimeEmbModel(_Normalizing):
    kind = "TimeEmb"
    accounts_for: ClassVar = {"relu": 1, "remainder": 2, "mod": 2}
    attributes = "emb_hour", "emb_day", "w", "model", "use_revin", "use_hour_index", "use_day_index"

    def guesses(self, block: Block) -> Iterator[Call]:
        layer, (x,), (hour, day) = block.layer, block.tensors(3), (*block.args[1:], None)[:2]
        lookups = [(layer.emb_hour, hour)] * bool(layer.use_hour_index)
        lookups += [(layer.emb_day, day)] * bool(layer.use_day_index)
        up, _, down = layer.model
        layers = up.weight, up.bias, down.weight, down.bias
        yield Call(timeemb, x, lookups, layer.w, layers, bool(layer.use_revin))


class Encoder(NamedTuple):
    kind: str
    weights: list[Tensor]
    n_fft: int
    p: Any

    @classmethod
    def of(cls, layer: Any, rates: Iterator[Any]) -> "Encoder":
        kind, names = "shared", ["wc"]
        if hasattr(layer, "wc1"):
            kind, names = "individual", ["wc1", "wc2"]
        elif hasattr(layer, "wg1"):
            kind, names = "gated", ["wc", "wg1"]
        p = next(rates, 0.0)
        if kind == "gated" and next(rates, 0.0) != p:
            raise Unfit("its gates and its result have different dropouts")
        return cls(kind, [getattr(layer, x) for x in (*names, "wf1", "bf1")], layer.n_fft, p)

    def apply(self, x: Tensor, gain: Tensor | None = None, total: Tensor | None = None) -> Tensor:
        weights = [*map(as_pairs, self.weights)]
        return encode_scale(x, self.kind, weights, self.n_fft, self.n_fft // 2, self.p, gain, total)


def tfdnet_encoder(rows: Tensor, encoder: Encoder, channels: int) -> Tensor:
    return encoder.apply(rows.unflatten(0, (-1, channels)).mT).mT.flatten(0, 1)


class TFDNetBlock(Swap):
    kind, draws = "TFDNet encoder", True
    attributes = "n_fft", "window", "wf1", "bf1", "dropout"

    def guesses(self, block: Block) -> Iterator[Call]:
        layer, (rows,) = block.layer, block.tensors(2)
        channels = len(layer.wc1) if hasattr(layer, "wc1") else 1
        yield Call(tfdnet_encoder, rows, Encoder.of(layer, iter(block.rates)), channels)


def tfdnet(
    x: Tensor, norm: Any, window: int, encoders: Any, mixes: Any, head: Any, p: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the forecast, and the statistics that the authors' RevIN keeps."""
    x, shift, scale = ops.reversible_norm(x, *norm)
    parts, total = ops.series_decompose(x, window, time_last=True), None
    gains = [mix[0].unbind() for mix in mixes] or [[None], [None]]
    for pair, *pair_gains in zip(encoders, *gains, strict=True):
        for encoder, part, gain in zip(pair, parts, pair_gains, strict=True):
            total = encoder.apply(part, gain, total)
    assert total is not None
    y = ops.dropout(linear(total.mT, *head), p)
    undone = (scale, shift) if norm[0] is None else undoing_affine(scale, shift, *norm[:3])
    return rescale_in_layout(y.mT.float(), *undone), scale, shift


class TFDNetModel(_Normalizing):
    kind, draws = "TFDNet", True
    attributes = "encoder_list", "mlp1", "mlp2", "linear1", "decompsition", "revin_layer"  # sic

    def guesses(self, block: Block) -> Iterator[Call]:
        layer, (x,), rates = block.layer, block.tensors(3), iter(block.rates)
        revin, head = layer.revin_layer, (layer.linear1.weight, layer.linear1.bias)
        affine = (revin.affine_weight, revin.affine_bias) if revin.affine else (None, None)
        norm = *affine, revin.eps, bool(getattr(revin, "subtract_last", False))
        pairs = [(scale.block_seasonal, scale.block_trend) for scale in layer.encoder_list]
        encoders = [[Encoder.of(part, rates) for part in pair] for pair in pairs]
        mixes = [layer.mlp1.weight, layer.mlp2.weight] if len(pairs) > 1 else []
        window = layer.decompsition.moving_avg.kernel_size
        yield Call(tfdnet, x, norm, window, encoders, mixes, head, next(rates, 0.0))


class Cycle(Swap):
    kind = "recurrent cycle"
    accounts_for: ClassVar = {"remainder": 1, "mod": 1}
    attributes = "cycle_len", "data"

    def guesses(self, block: Block) -> Iterator[Call]:
        yield Call(gather_cycle, block.layer.data, *block.tensors(1), block.args[1])
