"""Layers as other codebases shape them, with their attribute names, in plain PyTorch."""

import torch
import torch.nn.functional as F
from torch import nn

from tsfast import reference
from tsfast.ops.patch import sinusoidal_positions


class Norm(nn.Module):
    def __init__(self, channels, affine=True, subtract_last=False):
        super().__init__()
        self.num_features, self.eps, self.affine, self.subtract_last = (
            channels,
            1e-5,
            affine,
            subtract_last,
        )
        if affine:
            self.affine_weight = nn.Parameter(torch.ones(channels))
            self.affine_bias = nn.Parameter(torch.zeros(channels))

    def spread(self, x):
        return (x.var(1, False, True) + self.eps).sqrt().detach()

    def forward(self, x, mode):
        name = "last" if self.subtract_last else "mean"
        weight, bias = (self.affine_weight, self.affine_bias) if self.affine else (1, 0)
        if mode == "denorm":
            return (x - bias) / (weight + self.eps**2) * self.stdev + getattr(self, name)
        setattr(self, name, x[:, -1:] if self.subtract_last else x.mean(1, True).detach())
        self.stdev = self.spread(x)
        return (x - getattr(self, name)) / self.stdev * weight + bias


class Average(nn.Module):
    padding = "replicate"

    def __init__(self, window):
        super().__init__()
        self.kernel_size, self.avg = window, nn.AvgPool1d(window, 1)

    def forward(self, x):
        return self.avg(F.pad(x.mT, [self.kernel_size // 2] * 2, self.padding)).mT


class JoinedAverage(Average):
    """Padding by concatenation leaves the result contiguous."""

    def forward(self, x):
        return self.avg(torch.cat([x[:, :1], x, x[:, -1:]], 1).contiguous().mT).mT


class Split(nn.Module):
    def __init__(self, window):
        super().__init__()
        self.moving_avg = Average(window)

    def forward(self, x):
        return x - (trend := self.moving_avg(x)), trend


class Cycle(nn.Module):
    def __init__(self, length, channels):
        super().__init__()
        self.cycle_len, self.data = length, nn.Parameter(torch.zeros(length, channels))

    def forward(self, index, length):
        return self.data[(index[:, None] + torch.arange(length)) % self.cycle_len]


class Patches(nn.Module):
    def __init__(self, dim, p):
        super().__init__()
        self.patch_len, self.stride, self.padding_patch_layer = 4, 2, nn.ReplicationPad1d((0, 2))
        self.value_embedding, self.dropout = nn.Linear(4, dim, False), nn.Dropout(p)
        self.position_embedding = nn.Module()
        self.position_embedding.register_buffer("pe", sinusoidal_positions(99, dim)[None])

    def forward(self, x):
        tokens = self.value_embedding(self.padding_patch_layer(x).unfold(2, 4, 2).flatten(0, 1))
        return self.dropout(tokens + self.position_embedding.pe[:, : tokens.shape[1]]), x.shape[1]


class Everything(nn.Module):
    def __init__(self, p=0.0, **norm):
        super().__init__()
        self.norm, self.split, self.smooth = Norm(3, **norm), Split(5), JoinedAverage(3)
        self.cycle, self.patches, self.drop = Cycle(7, 3), Patches(6, p), nn.Dropout(p)
        self.head = nn.Linear(48, 16)

    def forward(self, x, index):
        seasonal, trend = self.split(self.norm(x, mode="norm") - self.cycle(index, 16))
        tokens, channels = self.patches(self.smooth(seasonal).mT)
        y = self.head(tokens.view(-1, channels, 48)) + trend.mT.view(-1, channels, 16)
        return self.norm(self.drop(y).mT, "denorm")


class SpectralModel(nn.Module):
    """TimeEmb's published parameters."""

    def __init__(self, days):
        super().__init__()
        self.use_revin, self.use_hour_index, self.use_day_index = True, True, days
        self.emb_hour, self.emb_day = (nn.Parameter(torch.zeros(n, 3, 9)) for n in (24, 7))
        self.w = nn.Parameter(torch.randn(1, 16))
        self.model = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 5))

    def forward(self, x, hour_index, day_index=None):
        index = torch.stack(
            [hour_index % 24, (hour_index if day_index is None else day_index) % 7], 1
        )
        banks = [self.emb_hour, self.emb_day][: 1 + self.use_day_index]
        y, mean, std = reference.norm_spectral_modulate(x, banks, index, self.w[0])
        return self.model(y.mT).mT * std + mean


class Block(nn.Module):
    """One of TFDNet's published encoders, whose parameters are complex."""

    def __init__(self, n_fft, kind):
        super().__init__()
        self.enc, self.n_fft, self.window, self.dropout = 3, n_fft, 32 // n_fft + 1, nn.Dropout(0.1)
        bins, matrices = n_fft // 2 + 1, (n_fft // 2 + 1, self.window, self.window)
        shapes = {
            "trend": {"wc": matrices},
            "ik": {"wc1": (3, 2), "wc2": (2, *matrices)},
            "mk": {"wc": (2, *matrices), "wg1": (2, *matrices[:2])},
        }[kind] | {"wf1": (bins, bins), "bf1": (bins, 1), "wf2": (1,)}
        for name, shape in shapes.items():
            setattr(self, name, nn.Parameter(0.3 * torch.randn(shape, dtype=torch.complex64)))

    def forward(self, q):
        spec, p = reference.stft(q.view(-1, 3, 16).mT, self.n_fft), 0.1 * self.training
        if hasattr(self, "wg1"):
            spec = reference.gated_bin_matmul(spec, self.wc, self.wg1, p)
        elif hasattr(self, "wc1"):
            spec = reference.lowrank_bin_matmul(spec, self.wc1, self.wc2)
        else:
            spec = reference.bin_matmul(spec, self.wc)
        y = reference.frequency_feed_forward(spec, self.wf1, self.bf1, self.n_fft, 16, p=p)
        return y.mT.flatten(0, 1)


class TimeFrequencyModel(nn.Module):
    def __init__(self, mode):
        super().__init__()
        self.encoder_list = nn.ModuleList(
            nn.ModuleDict({"block_seasonal": Block(n, mode), "block_trend": Block(n, "trend")})
            for n in (4, 8)
        )
        self.mlp1, self.mlp2 = nn.Linear(2, 1, False), nn.Linear(2, 1, False)
        self.linear1, self.dropout = nn.Linear(16, 5), nn.Dropout(0.1)
        self.decompsition, self.revin_layer = Split(5), Norm(3, affine=False)

    def forward(self, x, _=None):
        parts = [part.mT.reshape(-1, 16) for part in self.decompsition(self.revin_layer(x, "norm"))]
        z = 0
        for i, blocks in enumerate(self.encoder_list):
            for block, part, mix in zip(
                blocks.values(), parts, (self.mlp1, self.mlp2), strict=True
            ):
                z = z + mix.weight[0, i] * block(part)
        return self.revin_layer(self.dropout(self.linear1(z)).view(-1, 3, 5).mT, "denorm")
