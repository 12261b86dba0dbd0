"""Freeze a model, and serve requests from several threads."""

from concurrent.futures import ThreadPoolExecutor

import torch

import tsfast
from tsfast.models import TFDNet

torch.manual_seed(0)
model = TFDNet(seq_len=96, pred_len=24, channels=7).eval()  # or any other module
requests = torch.randn(100, 96, 7).split(1)

frozen = tsfast.freeze(model, requests[0])
with ThreadPoolExecutor(4) as threads:
    forecast = torch.cat(list(threads.map(frozen, requests)))

plain = model(torch.cat(requests))
print(frozen.report())
print(f"Largest difference from the model: {(forecast - plain).abs().max().item():.1e}")
