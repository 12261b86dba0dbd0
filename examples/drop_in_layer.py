"""Use tsfast's layers in your own forecaster, and check them against plain PyTorch."""

import torch
from torch import Tensor, nn

import tsfast
from tsfast.ops import PatternExperts, RevIN, TimeFrequencyEncoder


class Forecaster(nn.Module):
    """From `[batch, seq_len, channels]` to `[batch, pred_len, channels]`."""

    def __init__(self, seq_len: int, pred_len: int, channels: int) -> None:
        super().__init__()
        self.norm = RevIN(channels)
        self.encoder = TimeFrequencyEncoder(seq_len, channels, n_fft=16)
        self.experts = PatternExperts(seq_len, num_experts=4, top_k=2)
        self.head = nn.Linear(seq_len, pred_len)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.encoder(self.norm(x, "norm")).mT  # one token for each channel
        return self.norm(self.head(tokens + self.experts(tokens)).mT, "denorm")


torch.manual_seed(0)
waves = torch.sin(torch.arange(120)[:, None] / 4 + 6 * torch.rand(64, 1, 7))
past, future = waves.split([96, 24], 1)

model = Forecaster(96, 24, 7)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for _ in range(60):
    optimizer.zero_grad()
    (nn.functional.mse_loss(model(past), future) + model.experts.aux_loss).backward()
    optimizer.step()

forecast = model.eval()(past)
with tsfast.use_backend("reference"):
    plain = model(past)
print(f"MSE {nn.functional.mse_loss(forecast, future).item():.4f}")
print(f"Largest difference from plain PyTorch: {(forecast - plain).abs().max().item():.1e}")
