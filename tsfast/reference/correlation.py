"""Autoformer's auto-correlation."""

import torch
from torch import Tensor


def choose_lags(scores: Tensor, count: int, shared: bool) -> tuple[Tensor, Tensor]:
    """The weights and the lags `[B, count]` of the largest scores `[B, L]`."""
    lags = (scores.mean(0, keepdim=True) if shared else scores).topk(count).indices
    lags = lags.expand(scores.shape[0], -1)
    return scores.gather(1, lags).softmax(1), lags


def auto_correlation(q: Tensor, k: Tensor, v: Tensor, count: int, shared: bool) -> Tensor:
    spectrum = torch.linalg.vecdot(torch.fft.rfft(k, dim=1), torch.fft.rfft(q, dim=1))
    weights, lags = choose_lags(torch.fft.irfft(spectrum, q.shape[1]) / q.shape[2], count, shared)
    steps, total = torch.arange(v.shape[1], device=v.device), torch.zeros_like(v)
    for weight, lag in zip(weights.unbind(1), lags.unbind(1), strict=True):
        index = (steps + lag[:, None]) % v.shape[1]
        total = total + weight[:, None, None] * v.gather(1, index[..., None].expand_as(v))
    return total
