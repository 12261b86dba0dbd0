"""Stand-ins for the expensive blocks of other codebases, each by its definition in its paper."""

import math

import torch
from torch import nn

HEADS, SIZE, LENGTH = 2, 4, 24


class Inception(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernels = nn.ModuleList(nn.Conv2d(3, 4, 2 * i + 1, padding=i) for i in range(3))

    def forward(self, x):
        return torch.stack([kernel(x) for kernel in self.kernels], -1).mean(-1)


class AutoCorrelation(nn.Module):
    """In training the whole batch shares its lags."""

    factor = 1

    def candidates(self, scores):
        return scores

    def delayed(self, v, lags):
        steps = (torch.arange(v.shape[1]) + lags[..., None]) % v.shape[1]
        return v[torch.arange(len(v))[:, None, None], steps]

    def forward(self, q, k, v, _mask):
        length = q.shape[1]
        k, v = (torch.cat([x, torch.zeros_like(q)], 1)[:, :length] for x in (k, v))
        spectrum = torch.fft.rfft(q, dim=1) * torch.fft.rfft(k, dim=1).conj()
        scores = torch.fft.irfft(spectrum, dim=1).mean((2, 3))
        ranked = scores.mean(0).expand_as(scores) if self.training else scores
        lags = self.candidates(ranked).topk(int(self.factor * math.log(length))).indices
        weights = scores.gather(1, lags).softmax(1)
        return (weights[..., None, None, None] * self.delayed(v, lags)).sum(1), None


class RolledCorrelation(AutoCorrelation):
    """Autoformer's spelling for training reads each lag as an int."""

    def delayed(self, v, lags):
        if not self.training:
            return super().delayed(v, lags)
        return torch.stack([torch.roll(v, -int(lag), 1) for lag in lags[0]], 1)


def spectrum_of(x, modes):
    return torch.fft.rfft(x.permute(0, 2, 3, 1))[..., modes]


def series_of(values, places, length):
    spectrum = values.new_zeros(*values.shape[:3], length // 2 + 1)
    spectrum[..., places] = values
    return torch.fft.irfft(spectrum, length)


class FourierBlock(nn.Module):
    def __init__(self, keeps_places):
        super().__init__()
        self.modes, self.keeps_places = [1, 4, 7], keeps_places
        self.real, self.imag = (nn.Parameter(torch.randn(HEADS, SIZE, SIZE, 3)) for _ in range(2))

    def mixed(self, values):
        return torch.einsum("bhim,hiom->bhom", values, torch.complex(self.real, self.imag))

    def forward(self, q, _k, _v, _mask):
        places = self.modes if self.keeps_places else [0, 1, 2]
        return series_of(self.mixed(spectrum_of(q, self.modes)), places, q.shape[1]), None


ACTIVATIONS = {
    "tanh": lambda z: torch.complex(z.real.tanh(), z.imag.tanh()),
    "complex tanh": torch.tanh,
    "softmax": lambda z: z.abs().softmax(-1).to(z.dtype),
}


class FourierCross(FourierBlock):
    def __init__(self, activation):
        super().__init__(True)
        self.key_modes, self.activation = [0, 2, 3, 5], activation

    def forward(self, q, k, _v, _mask):
        queries, keys = spectrum_of(q, self.modes), spectrum_of(k, self.key_modes)
        weights = ACTIVATIONS[self.activation](queries.mT @ keys)
        values = self.mixed(keys @ weights.mT) / (HEADS * SIZE) ** 2
        return series_of(values, self.modes, q.shape[1]), None


class LegendreStates(nn.Module):
    def __init__(self, order):
        super().__init__()
        self.register_buffer("transition", 0.8 * torch.linalg.qr(torch.randn(order, order)).Q)
        self.register_buffer("gain", torch.randn(order))

    def forward(self, x):
        states = [x.new_zeros(*x.shape[:2], len(self.gain))]
        for step in x.unbind(2):
            states.append(states[-1] @ self.transition.T + step[..., None] * self.gain)
        return torch.stack(states[1:])


class LowestModes(nn.Module):
    def __init__(self, order, count):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(order, order, count, dtype=torch.complex64))

    def forward(self, x):
        lowest = torch.fft.rfft(x)[..., : self.weight.shape[2]]
        return torch.fft.irfft(torch.einsum("bcim,iom->bcom", lowest, self.weight), x.shape[3])


class Memory(nn.Module):
    """FiLM reads one step of the filtered states."""

    def __init__(self):
        super().__init__()
        self.states, self.filter = LegendreStates(6), LowestModes(6, 3)

    def forward(self, x):
        return self.filter(self.states(x).permute(1, 2, 3, 0)).transpose(2, 3)[:, :, -1]
