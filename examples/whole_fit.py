"""Speed up a fit() that builds its own model, as darts and neuralforecast do."""

import torch
from torch import Tensor, nn

import tsfast


def fit(past: Tensor, future: Tensor) -> nn.Module:
    """This stands for a library's code. It knows nothing of tsfast."""
    encoder = nn.TransformerEncoderLayer(32, 4, 128, batch_first=True)
    model = nn.Sequential(nn.Linear(96, 32), encoder, nn.Linear(32, 24))
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(past), future).backward()
        optimizer.step()
    return model.eval()


torch.manual_seed(0)
past, future = torch.sin(torch.arange(120) / 4 + 6 * torch.rand(64, 7, 1)).split([96, 24], 2)

with tsfast.accelerating() as summary:  # prints what was fused when the block ends
    model = fit(past, future)

forecast = model(past)  # an ordinary PyTorch model again
print(f"MSE {nn.functional.mse_loss(forecast, future).item():.4f}")
