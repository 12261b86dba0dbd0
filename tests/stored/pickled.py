"""The classes that the files `version-*/pickled.pt` name. Their code must stay as it is."""

import torch
import torch.nn.functional as F
from torch import nn


class Norm(nn.Module):
    def __init__(self):
        super().__init__()
        self.num_features, self.eps, self.affine = 3, 1e-5, False

    def forward(self, x, mode):
        if mode == "denorm":
            return x * self.stdev + self.mean
        self.mean = x.mean(1, True).detach()
        self.stdev = (x.var(1, False, True) + self.eps).sqrt().detach()
        return (x - self.mean) / self.stdev


class Average(nn.Module):
    def __init__(self):
        super().__init__()
        self.pool = nn.AvgPool1d(3, 1)

    def forward(self, x):
        return self.pool(F.pad(x.mT, (1, 1), "replicate")).mT


class Cycle(nn.Module):
    def __init__(self):
        super().__init__()
        self.cycle_len, self.data = 4, nn.Parameter(torch.randn(4, 3))

    def forward(self, index, length):
        return self.data[(index[:, None] + torch.arange(length)) % self.cycle_len]


class Inception(nn.Module):
    def __init__(self):
        super().__init__()
        self.kernels = nn.ModuleList(nn.Conv2d(1, 1, 2 * i + 1, padding=i) for i in range(2))

    def forward(self, x):
        return torch.stack([kernel(x) for kernel in self.kernels], -1).mean(-1)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.average, self.cycle, self.mix = Norm(), Average(), Cycle(), Inception()
        self.head = nn.Sequential(nn.Linear(8, 4), nn.GELU(), nn.Dropout(0.1), nn.Linear(4, 2))

    def forward(self, x, index):
        x = self.average(self.norm(x, "norm") - self.cycle(index, 8))
        return self.norm(self.head(self.mix(x[:, None])[:, 0].mT).mT, "denorm")


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.gate = nn.Linear(4, 3)
        self.experts = nn.ModuleList(
            nn.Sequential(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 4)) for _ in range(3)
        )

    def forward(self, x):
        weights, chosen = self.gate(x).softmax(-1).topk(2, -1)
        y = torch.zeros_like(x)
        for number, expert in enumerate(self.experts):
            rows, slots = torch.where(chosen == number)
            y.index_add_(0, rows, expert(x[rows]) * weights[rows, slots, None])
        return y
