"""TSLANet (Eldele et al., 2024): patches, an adaptive filter over them, and gated convolutions."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped
from tsfast.ops.core.constants import HoldsTables
from tsfast.reference.transform import waves


class _AdaptiveFilter(HoldsTables):
    """A complex gain for each feature, and a second one for the bins of high energy."""

    analysis: Tensor
    synthesis: Tensor

    def __init__(self, tokens: int, dim: int) -> None:
        super().__init__()
        self.gain, self.high_gain = (nn.Parameter(0.02 * torch.randn(dim, 2)) for _ in range(2))
        self.tokens, self.threshold = tokens, nn.Parameter(torch.rand(1))
        self.register_tables()

    def tables(self) -> dict[str, Tensor]:
        sizes, root = (self.tokens, torch.arange(self.tokens // 2 + 1)), self.tokens**0.5
        return {"analysis": waves(*sizes) / root, "synthesis": waves(*sizes, True).T * root}

    def forward(self, x: Tensor) -> Tensor:
        re, im = (self.analysis @ x).chunk(2, 1)
        energy = (re.square() + im.square()).sum(2, keepdim=True).detach()
        median = energy.topk(energy.shape[1] // 2 + 1, 1).values[:, -1:]
        high = (energy / (median + 1e-6) > self.threshold).to(x.dtype)
        high = high + (self.threshold - self.threshold.detach())  # the gradient passes straight on
        a, b = (self.gain[:, part] + high * self.high_gain[:, part] for part in range(2))
        return self.synthesis @ torch.cat([re * a - im * b, re * b + im * a], 1)


class _Layer(Drops):
    def __init__(self, tokens: int, dim: int, dropout: float, skipping: float) -> None:
        super().__init__()
        self.first_norm, self.second_norm = nn.LayerNorm(dim), nn.LayerNorm(dim)
        self.filter, self.dropout = _AdaptiveFilter(tokens, dim), dropout
        self.skip = nn.Dropout(skipping)
        self.narrow, self.wide = nn.Linear(dim, 3 * dim), nn.Linear(3 * dim, 3 * dim)
        self.out = nn.Linear(3 * dim, dim)

    def forward(self, x: Tensor) -> Tensor:
        z = self.second_norm(self.filter(self.first_norm(x)))
        padded = F.pad(z, (0, 0, 1, 1))
        a, b = self.narrow(z), self.wide(torch.cat([padded[:, :-2], z, padded[:, 2:]], 2))
        gate_a, gate_b = (dropped(self.drop, ops.activation_dropout(part)) for part in (a, b))
        update = self.out(a * gate_b + b * gate_a)
        return x + update * dropped(self.skip, torch.ones_like(x[:, :1, :1]))


class TSLANet(nn.Module):
    """The authors' forecaster, without its pretraining on masked patches."""

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, d_model: int = 64, layers: int = 1,
        patch_len: int = 32, dropout: float = 0.5,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(pred_len=pred_len, channels=channels, layers=layers, patch_len=patch_len)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        patch_len = min(patch_len, seq_len)
        stride = max(1, patch_len // 2)
        self.embedding = ops.PatchEmbedding(seq_len, d_model, patch_len, stride, 0, position=None)
        tokens = self.embedding.patches
        rates = [dropout * i / max(1, layers - 1) for i in range(layers)]
        self.layers = nn.Sequential(*(_Layer(tokens, d_model, dropout, rate) for rate in rates))
        self.head = nn.Linear(tokens * d_model, pred_len)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        x, mean, std = ops.reversible_norm(x)
        tokens = self.embedding(x)
        y = self.head(self.layers(tokens.flatten(0, 1)).reshape(tokens.shape).flatten(2))
        return ops.rescale(y.mT.to(std.dtype), std, mean)
