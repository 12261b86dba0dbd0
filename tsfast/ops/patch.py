"""PatchTST's embedding."""

import torch
from torch import Tensor, nn

from tsfast import reference
from tsfast.backends import select
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped, fusable, weights_of
from tsfast.ops.core.constants import HoldsTables
from tsfast.ops.core.planned import planned
from tsfast.ops.core.primitive import Layout, Seed, Strided, primitive
from tsfast.ops.dropout import draw_seed
from tsfast.reference.patch import unfold_patches
from tsfast.reference.precision import matmul_dtype


def patch_count(length: int, patch_len: int, stride: int, padding: int) -> int:
    if length + padding < patch_len:
        raise ValueError(
            f"a patch of {patch_len} steps is longer than seq_len {length} with its padding of "
            f"{padding}"
        )
    return (length + padding - patch_len) // stride + 1


def sinusoidal_positions(count: int, dim: int) -> Tensor:
    """The Transformer's `[count, dim]` table: sines in the even columns, cosines in the odd."""
    rates = 1e4 ** (-torch.arange(0, dim, 2, dtype=torch.float64) / dim)
    angle = torch.arange(count)[:, None] * rates
    table = torch.stack([angle.sin(), angle.cos()], 2).flatten(1)[:, :dim]
    return table.to(torch.get_default_dtype()).contiguous()


@primitive(reference.patch_embed)
def _patch_embed(
    x: Strided[Tensor], weight: Tensor, bias: Tensor | None, position: Tensor | None, seed: Seed,
    stride: int, padding: int, p: float, dtype: Layout[torch.dtype],
) -> Tensor:  # fmt: skip
    (batch, length, channels), (dim, patch_len) = x.shape, weight.shape
    patches = patch_count(length, patch_len, stride, padding)
    return x.new_empty(batch, channels, patches, dim, dtype=dtype)


@planned(reference.patch_embed)
def patch_embed(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, position: Tensor | None = None,
    stride: int = 8, padding: int | None = None, p: float = 0.0,
) -> Tensor:  # fmt: skip
    """`dropout(linear(patches, weight, bias) + position, p)`, with no unfolded copy.

    Takes x `[B, L, C]`, weight `[D, patch_len]`, bias `[D]` and position `[N, D]`, and returns
    `[B, C, N, D]`. The last step is first repeated `padding` times, by default one stride.
    """
    checks.series("x", x)
    checks.real("weight", weight, ["d_model", "patch_len"], x)
    dim, patch_len = weight.shape
    padding = stride if padding is None else padding
    checks.positive(stride=stride, **{"weight's size": dim * patch_len})
    checks.non_negative("padding", padding)
    checks.fraction("p", p)
    patches = patch_count(x.shape[1], patch_len, stride, padding)
    checks.optional("bias", bias, [dim], x)
    checks.optional("position", position, [patches, dim], x)
    dtype = matmul_dtype(x)
    dtype = dtype if position is None else torch.promote_types(dtype, position.dtype)
    options = draw_seed(x, p), stride, padding, p, dtype
    return _patch_embed(select(x), x, weight, bias, position, *options)


@fusable
class PatchEmbedding(Drops, HoldsTables):
    """`patch_embed` with its weights: from `[B, seq_len, C]` to `[B, C, patches, d_model]`.

    Args:
        position: "sinusoidal", "learned" or None.

    Examples:
        >>> ops.PatchEmbedding(seq_len=96, d_model=16)(torch.randn(8, 96, 7)).shape
        torch.Size([8, 7, 12, 16])
    """

    position: Tensor | None

    def __init__(
        self,
        seq_len: int,
        d_model: int,
        patch_len: int = 16,
        stride: int = 8,
        padding: int | None = None,
        dropout: float = 0.0,
        position: str | None = "sinusoidal",
        bias: bool = True,
    ) -> None:
        super().__init__()
        checks.positive(seq_len=seq_len, d_model=d_model, patch_len=patch_len, stride=stride)
        checks.choice("position", position, ("sinusoidal", "learned", None))
        self.seq_len, self.stride, self.dropout = seq_len, stride, dropout
        self.d_model, self.patch_len = d_model, patch_len
        self.padding = stride if padding is None else padding
        self.patches = patch_count(seq_len, patch_len, stride, self.padding)
        self.project = nn.Linear(patch_len, d_model, bias)
        if position == "learned":
            self.position = nn.Parameter(torch.empty(self.patches, d_model).uniform_(-0.02, 0.02))
        elif position:
            self.register_tables()
        else:
            self.register_buffer("position", None, persistent=False)

    def tables(self) -> dict[str, Tensor]:
        return {"position": sinusoidal_positions(self.patches, self.d_model)}

    def forward(self, x: Tensor) -> Tensor:
        checks.series("x", x, self.seq_len)
        project, p = weights_of(self._modules["project"]), self.rate()
        if project and p is not None:
            return patch_embed(x, *project, self.position, self.stride, self.padding, p)
        tokens = self.project(unfold_patches(x, self.patch_len, self.stride, self.padding))
        return dropped(self.drop, tokens if self.position is None else tokens + self.position)
