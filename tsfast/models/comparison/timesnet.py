"""TimesNet (Wu et al., 2023): 2-D convolutions over the series, folded by its strongest periods."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tsfast import ops
from tsfast.host.private import functorch_is_active, is_exporting
from tsfast.models.comparison.embedding import DataEmbedding
from tsfast.ops.core import checks
from tsfast.reference.precision import widen
from tsfast.reference.transform import waves
from tsfast.reference.waiting import may_wait


def _unfolded(block: ops.InceptionConv2d, x: Tensor, period: Tensor, end: Tensor) -> Tensor:
    """The block on `[B, steps, C]` as if folded, with no shape that depends on the period."""
    reach = len(block.kernels) - 1
    steps, taps = (torch.arange(n, device=x.device) for n in (x.shape[1], 2 * reach + 1))
    column = (steps % period)[:, None, None] + taps - reach
    at = steps[:, None, None] + (taps[:, None] - reach) * period + taps - reach
    inside = (column >= 0) & (column < period) & (at >= 0) & (at < end)
    windows = x[:, at.clamp(0, x.shape[1] - 1)] * inside[..., None]
    results = []
    for conv in block.kernels:
        own = conv.kernel_size[0] // 2  # type: ignore[index]
        near = windows[:, :, reach - own : reach + own + 1, reach - own : reach + own + 1]
        results.append(F.linear(near.movedim(4, 2).flatten(2), conv.weight.flatten(1), conv.bias))  # type: ignore[operator, arg-type]
    return torch.stack(results).mean(0)


class _Block(nn.Module):
    per_window = False  # whether each window takes its own periods, as it would alone

    def __init__(self, d_model: int, hidden: int, top_k: int, num_kernels: int) -> None:
        super().__init__()
        self.up = ops.InceptionConv2d(d_model, hidden, num_kernels)
        self.down, self.top_k = ops.InceptionConv2d(hidden, d_model, num_kernels), top_k

    def forward(self, x: Tensor) -> Tensor:
        length, wide = x.shape[1], widen(x)
        table = waves(length, torch.arange(1, length // 2 + 1, device=x.device), dtype=wide.dtype)
        re, im = (part @ wide for part in table.chunk(2))
        amplitudes = (re.square() + im.square() + 1e-30).sqrt().mean(2)
        if self.per_window:
            return self._by_own_periods(x, amplitudes)
        bins = amplitudes.sum(0).topk(self.top_k).indices
        weights = amplitudes[:, bins].softmax(1).to(x.dtype)
        periods = torch.full_like(bins, length) // (bins + 1)
        fixed_shapes = is_exporting() or functorch_is_active() or x.is_meta or not may_wait(x)
        total = x
        for i, period in enumerate(periods.unbind() if fixed_shapes else periods.tolist()):
            total = total + weights[:, i, None, None] * self._by_period(x, period)
        return total

    def _by_own_periods(self, x: Tensor, amplitudes: Tensor) -> Tensor:
        strongest, bins = amplitudes.topk(self.top_k)
        weights, periods, total = strongest.softmax(1), x.shape[1] // (bins + 1), x.clone()
        for period in periods.unique().tolist():
            is_chosen = periods == period
            rows = is_chosen.any(1)
            weight = (weights * is_chosen).sum(1)[rows, None, None]
            total[rows] += (weight * self._by_period(x[rows], period)).to(x.dtype)
        return total

    def _by_period(self, x: Tensor, period: int | Tensor) -> Tensor:
        length = x.shape[1]
        rows = (length + period - 1) // period
        if isinstance(period, Tensor):
            hidden = F.gelu(_unfolded(self.up, F.pad(x, (0, 0, 0, length)), period, rows * period))
            return _unfolded(self.down, hidden, period, rows * period)[:, :length]
        folded = F.pad(x.mT, (0, rows * period - length)).unflatten(2, (rows, period))  # type: ignore[arg-type]
        return self.down(F.gelu(self.up(folded))).flatten(2)[..., :length].mT


class TimesNet(nn.Module):
    """As in the authors' code, the periods are the whole batch's, so a forecast depends on it.

    Validation and test scores take each window's own periods.
    """

    def __init__(
        self, seq_len: int, pred_len: int, channels: int, d_model: int = 16, hidden: int = 32,
        layers: int = 2, top_k: int = 5, num_kernels: int = 6, dropout: float = 0.1,
        step_seconds: float = 3600,
    ) -> None:  # fmt: skip
        super().__init__()
        checks.positive(seq_len=seq_len, pred_len=pred_len, channels=channels, d_model=d_model)
        checks.positive(layers=layers, top_k=top_k)
        self.seq_len, self.pred_len, self.channels = seq_len, pred_len, channels
        top_k = min(top_k, (seq_len + pred_len) // 2)
        self.embedding = DataEmbedding(seq_len, channels, d_model, dropout, step_seconds)
        self.extend = nn.Linear(seq_len, seq_len + pred_len)
        self.blocks = nn.ModuleList(
            _Block(d_model, hidden, top_k, num_kernels) for _ in range(layers)
        )
        self.norm, self.head = nn.LayerNorm(d_model), nn.Linear(d_model, channels)

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        checks.model_input(x, self)
        first = checks.time(time, x, "to embed the steps") - self.seq_len
        x, mean, std = ops.reversible_norm(x)
        z = self.extend(self.embedding(x, first).mT).mT
        for block in self.blocks:
            z = self.norm(block(z))
        return ops.rescale(self.head(z[:, self.seq_len :]).to(std.dtype), std, mean)
