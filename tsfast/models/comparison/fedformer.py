"""FEDformer (Zhou et al., 2022): an encoder-decoder of Fourier blocks, with trends split off."""

import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.models.comparison.embedding import DataEmbedding, circular_layer, over_time
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops, dropped
from tsfast.ops.modes import choose_modes


class _Mixer(nn.Module):
    """The projections around a Fourier block. Those whose results it never reads are left out."""

    def __init__(self, dim: int, cross: bool) -> None:
        super().__init__()
        self.query, self.out = nn.Linear(dim, dim), nn.Linear(dim, dim)
        self.key = nn.Linear(dim, dim) if cross else None

    def forward(self, block: nn.Module, x: Tensor, memory: Tensor | None) -> Tensor:
        y = block(self.query(x), None if self.key is None else self.key(memory))
        return self.out(y.mT.reshape(y.shape))  # the authors' code reads [dim, L] as [L, dim]


class _Layer(Drops):
    """Residual mixers, then a feed-forward. Returns the seasonal part, and each one's trend."""

    def __init__(self, mixers: int, dim: int, hidden: int, window: int, dropout: float) -> None:
        super().__init__()
        self.mixers = nn.ModuleList(_Mixer(dim, cross=i > 0) for i in range(mixers))
        self.feed_forward = ops.FeedForward(dim, hidden, dropout=dropout, bias=False)
        self.window, self.dropout = window, dropout

    def forward(
        self, x: Tensor, blocks: list[nn.Module], memory: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        trends = []
        for mixer, block in zip([*self.mixers, None], [*blocks, None], strict=True):
            update = self.feed_forward(x) if mixer is None else mixer(block, x, memory)
            x, trend = ops.series_decompose(x + dropped(self.drop, update), self.window)
            trends.append(trend)
        return x, trends


class FEDformer(nn.Module):
    """The Fourier variant. A block has `modes` modes: drawn from `seed`, or else the lowest."""

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, d_model: int = 512, heads: int = 8,
        hidden: int = 2048, encoder_layers: int = 2, decoder_layers: int = 1, modes: int = 32,
        seed: int | None = 0, kernel_size: int = 25, dropout: float = 0.1,
        step_seconds: float = 3600,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, modes=modes)
        checks.positive(encoder_layers=encoder_layers, decoder_layers=decoder_layers)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        self.known, self.kernel_size = seq_len // 2, kernel_size
        length = self.known + pred_len
        past, ahead = (choose_modes(n, modes, seed) for n in (seq_len, length))
        # As in the authors' code, all the layers of a stack share its blocks.
        own = [ops.FourierModes(d_model, heads, m, range(len(m))) for m in (past, ahead)]
        cross = ops.FourierModes(d_model, heads, ahead, key_modes=past)
        self.blocks = nn.ModuleList([*own, cross])
        sizes = d_model, hidden, kernel_size, dropout
        self.embeddings = nn.ModuleList(
            DataEmbedding(n, channels, d_model, dropout, step_seconds) for n in (seq_len, length)
        )
        self.encoder = nn.ModuleList(_Layer(1, *sizes) for _ in range(encoder_layers))
        self.decoder = nn.ModuleList(_Layer(2, *sizes) for _ in range(decoder_layers))
        self.trends = nn.ModuleList(
            circular_layer(d_model, channels) for _ in range(decoder_layers)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(d_model) for _ in range(2))
        self.head = nn.Linear(d_model, channels)

    def _centered_norm(self, x: Tensor, which: int) -> Tensor:
        x = self.norms[which](x)
        return x - x.mean(1, keepdim=True)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        time = checks.time(time, x, "to embed the steps")
        memory = self.embeddings[0](x, time - self.seq_len)
        for layer in self.encoder:
            memory = layer(memory, [self.blocks[0]])[0]
        memory = self._centered_norm(memory, 0)
        seasonal = ops.series_decompose(x, self.kernel_size)[0][:, self.seq_len - self.known :]
        y = self.embeddings[1](F.pad(seasonal, (0, 0, 0, self.pred_len)), time - self.known)
        total = x.mean(1, keepdim=True)
        for layer, project in zip(self.decoder, self.trends, strict=True):
            y, trends = layer(y, [self.blocks[1], self.blocks[2]], memory)
            total = total + over_time(project, sum(trends[1:], trends[0]))  # type: ignore[arg-type]
        return (total + self.head(self._centered_norm(y, 1)))[:, self.known :]
