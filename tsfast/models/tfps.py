"""TFPS (Sun et al., 2024): a time and a frequency encoder, each followed by pattern experts."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.host.capacity import check_trainable
from tsfast.models.encoder import (
    EncoderLayer,
    EncoderStack,
    ResidualAttention,
    ResidualAttentionStack,
)
from tsfast.ops.core import checks
from tsfast.ops.core.children import projected, weights_of
from tsfast.ops.experts import expert_parameters
from tsfast.ops.patch import patch_count

BRANCHES = ("time", "frequency")


class _Branch(nn.Module):
    """From `[B, L, C]` to `[B, C, the horizon's patches, d_model]`."""

    def __init__(
        self, embedding: ops.PatchEmbedding, layers: nn.Module, patches: int,
        experts: ops.PatternExperts,
    ) -> None:  # fmt: skip
        super().__init__()
        self.embedding, self.layers = embedding, layers
        self.project, self.experts = nn.Linear(embedding.patches, patches), experts

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.embedding(x)
        tokens = self.layers(tokens.flatten(0, 1)).reshape(tokens.shape)
        across_channels = tokens.transpose(1, 2).flatten(2)
        weight, bias = weights_of(self.project) or (None, None)
        if weight is None or bias is None:
            z = self.project(across_channels.mT).mT
        else:
            z = torch.baddbmm(bias[:, None], weight.expand(x.shape[0], -1, -1), across_channels)
        z = self.experts(z)
        return z.unflatten(2, (x.shape[2], tokens.shape[3])).transpose(1, 2)


class _Heads(nn.ModuleList):
    """One module for each channel of `[B, C, features]`."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([head(part) for head, part in zip(self, x.unbind(1), strict=True)], 1)


class TFPS(nn.Module):
    """Norm, two branches of patches, encoder and experts, a linear head, denorm.

    After a forward pass, `aux_loss` is the weighted clustering loss, to add to the training loss.

    Args:
        num_experts, top_k, router: one value, or a (time, frequency) pair. `ops.PatternExperts`
            describes the routers, and alpha and beta.
        branches: "both", "time" or "frequency".
        norm: the time branch's, "layer" (the paper) or "batch" (its code).
        attention_dropout: a second dropout on attention's output. The authors' code has 0.3.
        individual: a head for each channel, as in the authors' code.
        residual_attention: each layer's scores are added to the next one's, as in that code too.
    """

    def __init__(
        self,
        seq_len: int,
        pred_len: int,
        channels: int,
        num_experts: int | Sequence[int] = 4,
        top_k: int | Sequence[int] = 1,
        router: str | Sequence[str] = "subspace",
        branches: str = "both",
        norm: str = "layer",
        alpha: float | Sequence[float] = 1e-3,
        beta: float = 0.1,
        d_model: int = 16,
        heads: int = 4,
        layers: int = 3,
        hidden: int = 128,
        dropout: float = 0.3,
        patch_len: int = 16,
        stride: int = 8,
        attention_dropout: float = 0.0,
        individual: bool = False,
        residual_attention: bool = False,
    ) -> None:
        super().__init__()
        checks.positive(pred_len=pred_len, channels=channels, d_model=d_model, layers=layers)
        checks.positive(patch_len=patch_len, stride=stride)
        checks.fraction("attention_dropout", attention_dropout)
        checks.choice("branches", branches, ("both", *BRANCHES))
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        counts, ks = checks.pair("num_experts", num_experts), checks.pair("top_k", top_k)
        used = [i for i, name in enumerate(BRANCHES) if branches in ("both", name)]
        width = channels * d_model
        checks.positive(num_experts=min(counts))
        check_trainable(
            f"TFPS on {channels} channels (experts grow with the square of that count)",
            sum(expert_parameters(width, counts[i]) for i in used),
        )
        patches = patch_count(max(pred_len, patch_len - stride), patch_len, stride, stride)

        def layer(branch: str) -> nn.Module:
            if branch == "frequency":
                return EncoderLayer(ops.FourierMix(), d_model, hidden, dropout)
            mixer = (ResidualAttention if residual_attention else ops.SelfAttention)(d_model, heads)
            return EncoderLayer(mixer, d_model, hidden, dropout, norm, attention_dropout)

        self.branches = nn.ModuleDict()
        for i in used:
            adds_scores = residual_attention and BRANCHES[i] == "time"
            stack = ResidualAttentionStack if adds_scores else EncoderStack
            self.branches[BRANCHES[i]] = _Branch(
                ops.PatchEmbedding(seq_len, d_model, patch_len, stride, None, dropout, "learned"),
                stack(*(layer(BRANCHES[i]) for _ in range(layers))),
                patches,
                ops.PatternExperts(
                    width, counts[i], ks[i], alpha=alpha, beta=beta,
                    router=checks.pair("router", router)[i],
                ),
            )  # fmt: skip
        sizes = len(used) * patches * d_model, pred_len
        self.head = (
            _Heads(nn.Linear(*sizes) for _ in range(channels)) if individual else nn.Linear(*sizes)
        )

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        parts = []
        for name, branch in self.branches.items():
            z = branch(x)
            if name == "frequency":  # the real part of the inverse DFT differs only in scale
                z = ops.fourier_mix(z) / (z.shape[2] * z.shape[3])
            parts.append(z)
        y = projected(self.head, torch.cat(parts, 2).flatten(2))
        return ops.rescale(y.mT.to(std.dtype), std, mean)

    @property
    def aux_loss(self) -> Tensor | None:
        layers = [layer for layer in self.modules() if isinstance(layer, ops.PatternExperts)]
        losses = [loss for layer in layers if (loss := layer.aux_loss) is not None]
        return sum(losses[1:], losses[0]) if losses else None
