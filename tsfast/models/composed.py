"""CombinationTS: a forecaster composed of a transformation, an embedding, an encoder and a head."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.backends import select, use_backend
from tsfast.host.private import is_exporting
from tsfast.models.stages import Sizes, Stage, Transform, build_stage
from tsfast.models.stages.embeddings import Patch, Reshape, Variate
from tsfast.models.stages.transforms import Cycle, MultiScale, TrendSeasonal
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped, fusable, is_unmodified, projected, rate_of

PRESETS: dict[str, dict[str, Any]] = {
    "patchlinear": {"embedding": "patch"},
    "ilinear": {"embedding": "variate"},
    "pointlinear": {"embedding": "point"},
    "rlinear": {"embedding": "identity", "dropout": 0.0},
    "dlinear": {"embedding": "identity", "transform": "trend-seasonal", "dropout": 0.0},
    "cyclenet": {"embedding": "identity", "transform": "cycle", "dropout": 0.0},
    "patchtst": {"embedding": "patch", "encoder": "transformer"},
    "itransformer": {"embedding": "variate", "encoder": "transformer"},
    "simpletm": {"embedding": "variate", "encoder": "spectral"},
}


def _probe(stage: nn.Module, sizes: Sizes, *rest: Tensor) -> Any:
    """What the stage makes of one window, to learn its shapes."""
    with torch.no_grad(), use_backend("reference"):
        result = stage.eval()(torch.zeros(1, sizes.seq_len, sizes.channels), *rest)
    stage.train()
    return result


@fusable
class _Stream(nn.Module):
    """Embedding, encoder and head: from `[B, L, C]` to `[B, C, pred_len]`."""

    def __init__(
        self, sizes: Sizes, embedding: Stage, encoder: Stage, hidden: int | None = None
    ) -> None:
        super().__init__()
        self.embedding = build_stage("embedding", embedding, sizes)
        shape = _probe(self.embedding, sizes).shape
        self.channels_last = len(shape) == 4 and shape[1] == 1 < shape[3] == sizes.channels
        if len(shape) != 4 or not (shape[1] == sizes.channels or self.channels_last):
            raise ValueError(
                f"the embedding must return [batch, {sizes.channels}, tokens, width] or "
                f"[batch, 1, tokens, {sizes.channels}], got {list(shape)}"
            )
        _, groups, tokens, width = shape
        self.across_channels = tokens == 1
        layout = dataclasses.replace(sizes, tokens=groups if tokens == 1 else tokens, width=width)
        self.encoder = build_stage("encoder", encoder, layout)
        size, horizon = tokens if self.channels_last else tokens * width, sizes.pred_len
        if hidden is None:
            self.head: nn.Module = nn.Linear(size, horizon)
        else:
            self.head = ops.FeedForward(size, hidden, horizon, "relu")

    def forward(self, x: Tensor) -> Tensor:
        z = self.embedding(x)
        if not is_unmodified(self.encoder, nn.Identity):
            tokens = z[:, :, 0] if self.across_channels else z.flatten(0, 1)
            encoded = self.encoder(tokens)
            if encoded.shape != tokens.shape:
                raise ValueError(
                    f"the encoder turned {list(tokens.shape)} into {list(encoded.shape)}"
                )
            z = encoded.reshape(z.shape)
        return projected(self.head, z[:, 0].mT if self.channels_last else z.flatten(2))


_AFFINE_TRANSFORMS = Transform, TrendSeasonal, MultiScale, Cycle
_FOLDING = (
    *(nn.ModuleList, _Stream, Patch, Variate, Reshape, nn.Identity),
    *(*_AFFINE_TRANSFORMS, ops.SeriesDecomposition, ops.RecurrentCycle),
)


def _folds(module: Any, dropping: bool = False) -> bool:
    """Whether the module and all within it are unmodified and affine. `dropping` allows dropout."""
    if is_unmodified(module, *_FOLDING):
        return all(_folds(child, dropping) for child in module._modules.values())
    if (p := rate_of(module)) is not None:
        return dropping or p == 0
    return is_unmodified(module, nn.Linear) and module.bias is not None


class Composed(Drops):
    """Instance norm, then the stages, then their inverses. Split streams have their own weights.

    A stage is a name, or a function from `stages.Sizes` to your own module.

    Args:
        transform: "revin" (the norm alone), "trend-seasonal", "multi-scale" or "cycle".
        embedding: "point", "patch", "variate", "identity", "time-as-feature" or
            "channel-as-feature".
        encoder: "identity", "mlp", "transformer" or "spectral".
        hidden: the encoder's feed-forward width, by default `2 · d_model`.
        fold: whether a linear model runs as one matrix in evaluation mode, where that is cheaper.
        head_hidden: makes the head two layers, with this many hidden ReLU units.
    """

    always_folds = False  # set by `tsfast.freeze`, whose plans form the matrix once

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        transform: Stage = "revin",
        embedding: Stage = "patch",
        encoder: Stage = "identity",
        d_model: int = 128,
        layers: int = 2,
        heads: int = 8,
        hidden: int | None = None,
        dropout: float = 0.1,
        cycle_len: int = 24,
        kernel_size: int = 25,
        patch_len: int = 16,
        stride: int = 8,
        fold: bool = True,
        head_hidden: int | None = None,
    ) -> None:
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels)
        checks.positive(d_model=d_model, layers=layers, heads=heads)
        sizes = Sizes(
            seq_len, pred_len, channels, d_model, layers, heads,
            2 * d_model if hidden is None else hidden, dropout, cycle_len, kernel_size, patch_len,
            stride,
        )  # fmt: skip
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.dropout = dropout
        self.transform: Transform = build_stage("transform", transform, sizes)
        self.streams: Any = nn.ModuleList()
        for part in _probe(self.transform, sizes, torch.zeros(1, dtype=torch.int64)):
            own_sizes = dataclasses.replace(sizes, seq_len=part.shape[1])
            self.streams.append(_Stream(own_sizes, embedding, encoder, head_hidden))
        is_affine = head_hidden is None and type(self.transform) in _AFFINE_TRANSFORMS
        self.is_linear = is_affine and all(
            type(s.encoder) is nn.Identity and "pull_back" in vars(type(s.embedding))
            for s in self.streams
        )
        self.folds = fold and self.is_linear

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        may_fold = self.folds and not self.training and self._worth_folding(x)
        if may_fold and _folds(self.drop) and _folds(self.transform) and _folds(self.streams):
            x = self.transform(x, time)[0] if len(self.streams) == 1 else x
            matrix, bias = self._matrix()
            y = torch.baddbmm(bias[:, None], matrix.expand(x.shape[0], -1, -1), x)
        else:
            parts = zip(self.streams, self.transform(x, time), strict=True)
            first, *others = (stream(part) for stream, part in parts)
            y = dropped(self.drop, sum(others, first)).mT
        return ops.rescale(self.transform.restore(y.to(std.dtype), time), std, mean)

    def _worth_folding(self, x: Tensor) -> bool:
        """Folding costs as much as forecasting `pred_len` series; a split adds `seq_len` more."""
        if self.always_folds or is_exporting():
            return True
        cost = self.pred_len + (self.seq_len if len(self.streams) > 1 else 0)
        return select(x) != "reference" and x.shape[0] * self.channels >= cost

    def _measured_matrix(self) -> tuple[Tensor, Tensor]:
        """`_matrix` for modified parts, from their responses to unit impulses and to zeros."""
        like = next(self.parameters())
        x = torch.eye(self.seq_len + 2, self.seq_len, dtype=like.dtype, device=like.device)
        x[-1] = torch.linspace(-3, 2, self.seq_len)
        x = x[..., None].expand(-1, -1, self.channels)
        parts = self.transform(x, None) if len(self.streams) > 1 else [x]
        y: Any = sum(stream(part)[:, 0] for stream, part in zip(self.streams, parts, strict=True))
        matrix, bias = (y[:-2] - y[-2]).T, y[-2]
        if not (matrix @ x[-1, :, 0] + bias - y[-1]).norm() <= 1e-3 * y[-1].norm():
            raise ValueError(
                "the model does not fold: a modified part is not affine, or has dropout"
            )
        return matrix, bias

    def _matrix(self) -> tuple[Tensor, Tensor]:
        """`[H, L]` and `[H]`, formed from the weights at every call, so that none goes stale."""
        pulled = [stream.embedding.pull_back(stream.head.weight) for stream in self.streams]
        bias: Any = sum(
            offset + s.head.bias for (_, offset), s in zip(pulled, self.streams, strict=True)
        )
        matrix = pulled[0][0]
        if len(pulled) > 1:
            eye = torch.eye(self.seq_len, dtype=matrix.dtype, device=matrix.device)
            splits = zip(pulled, self.transform(eye[None], None), strict=True)
            matrix = sum(weight @ split[0] for (weight, _), split in splits)
        return matrix, bias

    def fold(self) -> tuple[Tensor, Tensor]:
        """A linear model's whole map between norm and denorm: `y[:, c] = x[:, c] @ matrix + bias`.

        Returns the matrix `[L, H]` and the bias `[H]`. With the cycle, the bias is
        `[cycle_len, H, C]`, and a window takes entry `time % cycle_len`.
        """
        if not self.is_linear:
            raise ValueError(
                "only a linear model folds: it needs the identity encoder and affine stages"
            )
        as_built = _folds(self.transform, True) and _folds(self.streams, True)
        matrix, bias = self._matrix() if as_built else self._measured_matrix()
        if isinstance(self.transform, Cycle):
            cycle = self.transform.cycle
            phases = torch.arange(cycle.cycle_len, device=matrix.device)
            past = cycle(phases - self.seq_len, self.seq_len)
            bias = bias[:, None] + cycle(phases, self.pred_len) - matrix @ past
        return matrix.T, bias
