"""FEDformer's blocks on chosen Fourier modes. Series are `[B, L, heads, size]`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tsfast.reference.waiting import may_wait


def _index(modes: Sequence[int], like: Tensor) -> Tensor:
    if may_wait(like):
        return torch.tensor(modes, device=like.device)
    return torch.stack([like.new_full((), mode, dtype=torch.int64) for mode in modes])


def _chosen(x: Tensor, modes: Sequence[int]) -> Tensor:
    return torch.fft.rfft(x, dim=1).index_select(1, _index(modes, x))


def _mixed_series(
    spectrum: Tensor, real: Tensor, imaginary: Tensor, places: Sequence[int], length: int
) -> Tensor:
    mixed = torch.einsum("bmhi,hiom->bmho", spectrum, torch.complex(real, imaginary))
    full = mixed.new_zeros(mixed.shape[0], length // 2 + 1, *mixed.shape[2:])
    return torch.fft.irfft(full.index_add(1, _index(places, mixed), mixed), length, 1)


def fourier_modes(
    x: Tensor, real: Tensor, imaginary: Tensor, modes: Sequence[int], places: Sequence[int]
) -> Tensor:
    return _mixed_series(_chosen(x, modes), real, imaginary, places, x.shape[1])


def activate_scores(scores: Tensor, activation: str) -> Tensor:
    if activation == "softmax":
        return scores.abs().softmax(-1).to(scores.dtype)
    if activation == "complex tanh":
        return scores.tanh()
    return torch.complex(scores.real.tanh(), scores.imag.tanh())


def fourier_cross_modes(
    q: Tensor, k: Tensor, real: Tensor, imaginary: Tensor, modes: Sequence[int],
    key_modes: Sequence[int], activation: str, places: Sequence[int],
) -> Tensor:  # fmt: skip
    queries, keys = _chosen(q, modes), _chosen(k, key_modes)
    scores = activate_scores(torch.einsum("bmhi,bnhi->bhmn", queries, keys), activation)
    found = torch.einsum("bhmn,bnhi->bmhi", scores, keys)
    y = _mixed_series(found, real, imaginary, places, q.shape[1])
    return y / (real.shape[0] ** 2 * real.shape[1] * real.shape[2])
