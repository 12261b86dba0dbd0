"""Embeddings, from `[B, L, C]` to `[B, C, tokens, width]`, or to `[B, 1, tokens, C]`.

An affine one has `pull_back`, which turns weights `[H, tokens · width]` on its output into weights
`[H, L]` on its input, and a bias `[H]`. That is what lets a linear model fold.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.models.stages.sizes import Sizes
from tsfast.ops.core.children import Drops, dropped, fusable, projected


@fusable
class Patch(ops.PatchEmbedding):
    def pull_back(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        project = self.project
        assert self.position is not None
        per_patch = weight.unflatten(1, (self.patches, -1)) @ project.weight
        starts, within = (torch.arange(n, device=weight.device) for n in per_patch.shape[1:])
        steps = (starts[:, None] * self.stride + within).flatten().clamp(max=self.seq_len - 1)
        matrix = per_patch.new_zeros(len(weight), self.seq_len)
        matrix = matrix.scatter_add(1, steps.expand(len(weight), -1), per_patch.flatten(1))
        return matrix, weight @ (project.bias + self.position).flatten()


@fusable
class Variate(Drops):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.project, self.dropout = nn.Linear(sizes.seq_len, sizes.d_model), sizes.dropout

    def forward(self, x: Tensor) -> Tensor:
        return dropped(self.drop, projected(self.project, x.mT))[:, :, None]

    def pull_back(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        return weight @ self.project.weight, F.linear(self.project.bias, weight)


@fusable
class Reshape(nn.Module):
    """A view with no parameters: `axes` says what becomes of batch, length and channels."""

    def __init__(self, axes: str) -> None:
        super().__init__()
        self.axes = axes

    def forward(self, x: Tensor) -> Tensor:
        return x[..., None].permute(["BLC1".index(axis) for axis in self.axes])

    def pull_back(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        return weight, weight.new_zeros(len(weight))


EMBEDDINGS = {
    "point": lambda s: Patch(s.seq_len, s.d_model, 1, 1, 0, s.dropout),
    "patch": lambda s: Patch(s.seq_len, s.d_model, s.patch_len, s.stride, None, s.dropout),
    "variate": Variate,
    "identity": lambda _: Reshape("BCL1"),
    "time-as-feature": lambda _: Reshape("BC1L"),
    "channel-as-feature": lambda _: Reshape("B1LC"),
}
