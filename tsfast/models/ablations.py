"""The parts that the papers put in place of their own, to show what those are worth."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tsfast import ops
from tsfast.ops.core import checks
from tsfast.ops.core.children import Drops
from tsfast.ops.core.layout import as_complex


class AlteredEmbedding(ops.SpectralEmbedding):
    """TimeEmb's embedding with its banks masked, or replaced outside training."""

    def __init__(self, *sizes: Any, top_k: int | None, low_pass: float, test_bank: str) -> None:
        super().__init__(*sizes)
        checks.choice("test_bank", test_bank, ("learned", "random", "zero", "mean"))
        checks.fraction("low_pass", low_pass)
        if top_k is not None:
            checks.positive(top_k=top_k)
        self.top_k, self.low_pass, self.test_bank = top_k, low_pass, test_bank
        for i, bank in enumerate(self.banks if test_bank == "random" else ()):
            self.register_buffer(f"random_{i}", torch.randn_like(bank))

    def bank_list(self) -> list[Tensor]:
        return [self._altered(*one) for one in enumerate(super().bank_list())]

    def _altered(self, number: int, bank: Tensor) -> Tensor:
        if not self.training and self.test_bank == "random":
            bank = self.get_buffer(f"random_{number}")
        elif not self.training and self.test_bank != "learned":
            bank = torch.zeros_like(bank) + (bank.mean() if self.test_bank == "mean" else 0)
        bins = bank.shape[2]
        bank = bank * (torch.arange(bins, device=bank.device) < round(self.low_pass * bins))
        if self.top_k is None:
            return bank
        # Ties all stay, so that a bank of zeros can start to learn.
        least = bank.abs().topk(min(self.top_k, bins)).values[..., -1:]
        return bank * (bank.abs() >= least)


class FrequencyEncoder(Drops):
    """TFDNet's encoder without its kernel over frames: the paper's FreqNet."""

    def __init__(self, n_fft: int | Sequence[int], dropout: float) -> None:
        super().__init__()
        self.n_fft = tuple(n_fft) if isinstance(n_fft, Sequence) else (n_fft,)
        self.dropout = dropout
        bins = [size // 2 + 1 for size in self.n_fft]
        self.weights = nn.ParameterList(torch.randn(m, m, 2) / (2 * m) ** 0.5 for m in bins)
        self.biases = nn.ParameterList(torch.zeros(m, 1, 2) for m in bins)
        self.gains = nn.Parameter(torch.full([len(bins)], 1 / len(bins)))

    def forward(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        y = torch.zeros_like(x) if total is None else total
        scales = zip(self.n_fft, self.gains, self.weights, self.biases, strict=True)
        for n_fft, gain, weight, bias in scales:
            layer = ops.stft(x, n_fft), as_complex(weight), as_complex(bias), n_fft, x.shape[1]
            if (p := self.rate()) is None:
                y = y + gain * self.drop(ops.frequency_feed_forward(*layer))
            else:
                y = ops.frequency_feed_forward(*layer, None, p, gain, y)
        return y


class TimeEncoder(nn.Module):
    """Two linear layers over time in place of TFDNet's encoder: the paper's TimeNet."""

    def __init__(self, seq_len: int, dropout: float) -> None:
        super().__init__()
        self.layers = ops.FeedForward(seq_len, seq_len, activation="identity", dropout=dropout)

    def forward(self, x: Tensor, total: Tensor | None = None) -> Tensor:
        y = self.layers(x.mT).mT
        return y if total is None else total + y
