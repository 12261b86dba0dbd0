"""Small modules that spell each pattern in some way that other people's code does."""

import math

import torch
import torch.nn.functional as F
from torch import nn

LENGTH, WIDTH = 24, 8


class MLPs(nn.Module):
    kinds = ("perceptron", "perceptron")

    def __init__(self):
        super().__init__()
        self.time = nn.Sequential(
            nn.Linear(LENGTH, 7, bias=False), nn.SiLU(), nn.Dropout(0.2), nn.Linear(7, LENGTH)
        )
        self.up, self.down = nn.Conv1d(WIDTH, 20, 1), nn.Conv1d(20, WIDTH, 1)

    def forward(self, x):
        x = x * self.time(x.permute(0, 2, 1)).permute(0, 2, 1)
        return self.down(F.gelu(self.up(x.transpose(-1, 1)))).transpose(-1, 1)


class GatedMLPs(nn.Module):
    """With two matrices, with one that is split in each way, and with biases."""

    kinds = ("gated MLP",) * 4

    def __init__(self):
        super().__init__()
        self.gate, self.up = (nn.Linear(WIDTH, 12, bias=False) for _ in range(2))
        self.both, self.biased = nn.Linear(WIDTH, 24, bias=False), nn.Conv1d(WIDTH, 24, 1)
        self.down, self.last, self.drop = nn.Linear(12, WIDTH), nn.Conv1d(12, 3, 1), nn.Dropout(0.2)

    def forward(self, x):
        x = x + self.down(self.drop(F.silu(self.gate(x)) * self.up(x))).cumsum(1)
        up, gate = self.both(x).chunk(2, dim=-1)
        both = self.both(self.down(up * F.gelu(gate)).cumsum(1))
        x = self.down(both[..., :12].relu() * both[..., 12:]).cumsum(1)
        return self.last(self.drop(F.glu(self.biased(x.mT), 1)))


class WrittenAttention(nn.Module):
    kinds = ("attention",)

    def __init__(self):
        super().__init__()
        self.project, self.drop = nn.Linear(WIDTH, 3 * WIDTH), nn.Dropout(0.2)

    def forward(self, x):
        q, k, v = (t.reshape(*x.shape[:2], 2, -1) for t in self.project(x).chunk(3, -1))
        scores = torch.einsum("blhe,bshe->bhls", q, k)
        scores.masked_fill_(torch.ones(LENGTH, LENGTH, dtype=torch.bool).triu(1), -math.inf)
        weights = self.drop(torch.softmax(0.5 * scores, dim=-1))
        return torch.einsum("bhls,bshd->blhd", weights, v).reshape(x.shape)


class EarlierScores(nn.Module):
    """Each layer adds the scores of the one before it, as in PatchTST."""

    kinds = ("attention",) * 2

    def __init__(self):
        super().__init__()
        self.project, self.drop = nn.Linear(WIDTH, WIDTH), nn.Dropout(0.2)

    def forward(self, x):
        first = self.project(x) @ x.mT * 0.1 + x[:, None, :, 0]
        y = first.softmax(-1) @ x
        second = (y @ self.project(y).mT / 8).masked_fill(torch.eye(LENGTH) > 0, -math.inf)
        return self.drop((second + first).softmax(-1)) @ y


class CrossAttention(nn.Module):
    kinds = ("attention",)

    def __init__(self):
        super().__init__()
        self.queries = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        q, k = self.queries(x[:, None, :5]), x[:, None]
        return F.scaled_dot_product_attention(q, k, k, dropout_p=0.2 * self.training)


class TorchAttention(nn.Module):
    """With no dropout."""

    kinds = ("attention", "attention")

    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(WIDTH, 4, batch_first=True)

    def forward(self, x):
        x = self.attention(x, x, x, key_padding_mask=x[..., 0] > 1)[0]
        q = x.unflatten(2, (4, -1)).transpose(1, 2)
        return F.scaled_dot_product_attention(q, q.cos(), q, is_causal=True)


class T5Block(nn.Module):
    """RMS norms in three spellings, a learned bias of the scores, and the usual casts."""

    kinds = ("RMS norm",) * 3 + ("attention",) * 2

    def __init__(self):
        super().__init__()
        self.q, self.k, self.wide = (
            nn.Linear(WIDTH, WIDTH),
            nn.Linear(WIDTH, WIDTH),
            nn.Linear(WIDTH, 40),
        )
        self.gain, self.last = nn.Parameter(torch.rand(WIDTH) + 0.5), nn.RMSNorm(40, 1e-6)
        self.bias = nn.Parameter(torch.randn(LENGTH, LENGTH))

    def forward(self, x):
        variance = x.to(torch.float32).pow(2).mean(-1, keepdim=True)
        y = self.gain * (x * torch.rsqrt(variance + 1e-6)).to(self.gain.dtype)
        q, k = self.q(y), self.k(y)
        scores = q @ k.mT
        scores += self.bias
        x = x + F.dropout(scores.float().softmax(-1).type_as(scores), 0.2, self.training) @ k
        wide = x.float()
        y = (wide / (wide.square().mean(2, True) + 0.5).sqrt()).type_as(x) * self.gain
        y = F.scaled_dot_product_attention(y, k, q, self.bias[0].expand(LENGTH, -1))
        return self.last(self.wide(y).to(self.gain.dtype))


class Residuals(nn.Module):
    kinds = ("residual and layer norm", "residual and batch norm")

    def __init__(self):
        super().__init__()
        self.drop, self.mix = nn.Dropout(0.2), nn.Linear(WIDTH, WIDTH, bias=False)
        self.layer, self.batch = nn.LayerNorm(WIDTH), nn.BatchNorm1d(WIDTH)

    def forward(self, x):
        x = self.batch((x + self.drop(self.mix(x))).transpose(1, 2)).transpose(1, 2)
        return self.layer(self.drop(x.sin()) + x)


class Front(nn.Module):
    kinds = ("instance norm", "moving average", "circular convolution")

    def __init__(self):
        super().__init__()
        self.embed = nn.Conv1d(WIDTH, WIDTH, 3, padding=1, padding_mode="circular", bias=False)

    def forward(self, x):
        mean = x.mean(1, keepdim=True).detach()
        x = x - mean
        std = torch.sqrt(torch.var(x, dim=1, keepdim=True, unbiased=False) + 1e-5).detach()
        x = x / std
        padded = torch.cat([x[:, :1].repeat(1, 2, 1), x, x[:, -1:].repeat(1, 2, 1)], 1)
        trend = F.avg_pool1d(padded.permute(0, 2, 1), 5, 1).permute(0, 2, 1)
        return (self.embed((x - trend).permute(0, 2, 1)).transpose(1, 2) + trend) * std + mean


class FromLastStep(nn.Module):
    kinds = ("instance norm",)

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        self.last = x[:, -1, :].unsqueeze(1)
        self.spread = (x.var(1, False, True) + 1e-5).sqrt().detach()
        return self.head((x - self.last) / self.spread) * self.spread + self.last


class OneSeries(nn.Module):
    kinds = ("moving average",)

    def __init__(self):
        super().__init__()
        self.pool, self.head = nn.AvgPool1d(5, 1), nn.Linear(LENGTH, 4)

    def forward(self, x):
        x = x.sum(2)
        trend = self.pool(torch.cat([x[:, 0:1].repeat(1, 2), x, x[:, -1:].repeat(1, 2)], dim=1))
        return self.head(x - trend) * self.head(trend)


class TwoLayers(nn.Module):
    kinds = ("moving average and linear layers",)

    def __init__(self):
        super().__init__()
        self.seasonal, self.trend = nn.Linear(LENGTH, 5), nn.Linear(LENGTH, 5, bias=False)

    def forward(self, x):
        trend = F.avg_pool1d(F.pad(x.mT, (3, 3), mode="replicate"), 7, 1).mT
        return (self.seasonal((x - trend).mT) + self.trend(trend.mT)).mT


class Dilated(nn.Module):
    kinds = ("small convolution", "instance norm")

    def __init__(self):
        super().__init__()
        self.mix = nn.Conv1d(WIDTH, 5, 3, padding=1, dilation=2)

    def forward(self, x):
        spread = torch.sqrt(torch.var(x, axis=1, keepdims=True) + 1e-5)
        return self.mix(((x - torch.mean(x, axis=1, keepdims=True)) / spread).mT)


class Causal(nn.Module):
    """Causal by a slice of the result, by zeros before the input, and not at all."""

    kinds = ("small convolution",)

    def __init__(self):
        super().__init__()
        self.sliced = nn.Conv1d(WIDTH, 6, 2, padding=4, dilation=4)
        self.padded, self.same = nn.Conv1d(6, 6, 3), nn.Conv1d(6, 5, 3, padding="same")

    def forward(self, x):
        x = self.sliced(x.mT)[:, :, :-4].contiguous().relu()
        return self.same(self.padded(F.pad(x, (2, 0))))[..., :-3]


class LinearChain(nn.Module):
    """Two pairs with nothing between their layers, and with a bias in one layer of each."""

    kinds = ("consecutive linear layers",)

    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(WIDTH, 40), nn.Linear(40, 6, bias=False))
        self.second = nn.Sequential(nn.Linear(6, 40, bias=False), nn.Linear(40, 5))

    def forward(self, x):
        return self.second(self.first(x).cumsum(1))


class Wavelets(nn.Module):
    """A Kolmogorov-Arnold layer: a function for each pair of an input and an output."""

    kinds = ("elementwise formula", "summed product")

    def __init__(self):
        super().__init__()
        self.shift, self.weight = (nn.Parameter(torch.randn(64, LENGTH) / 4) for _ in range(2))

    def forward(self, x):
        x = x.mT.reshape(-1, 1, LENGTH)
        moved = x - self.shift
        waves = (torch.cos(5 * moved) * torch.exp(-0.5 * moved**2) * self.weight).sum(2)
        powers = (x.expand(-1, 64, -1) ** i * self.weight for i in range(3))
        return waves + sum(term.sum(dim=-1) for term in powers)


class Patches(nn.Module):
    kinds = ("patch embedding",)

    def __init__(self):
        super().__init__()
        self.pad, self.project = nn.ReplicationPad1d((0, 4)), nn.Linear(8, 16)

    def forward(self, x):
        return self.project(self.pad(x.permute(0, 2, 1)).unfold(-1, 8, 4))


class LastRows(nn.Module):
    """A decoder's end, of which only the last steps are read."""

    kinds = ("unread rows", "perceptron", "residual and layer norm")

    def __init__(self):
        super().__init__()
        self.embed, self.norm = nn.Linear(WIDTH, 64), nn.LayerNorm(64)
        self.up, self.down = nn.Conv1d(64, 1024, 1), nn.Conv1d(1024, 64, 1)
        self.drop, self.place = nn.Dropout(0.2), nn.Parameter(torch.randn(LENGTH, 1))

    def rows(self, x):
        x = self.embed(x).cumsum(1)
        y = self.down(self.drop(F.gelu(self.up(x.mT)))).mT
        return self.norm(x + self.drop(y)) * x.mean(1, keepdim=True) + self.place

    def forward(self, x):
        return self.rows(x)[:, -5:, :].view(len(x), -1)


class LastRow(LastRows):
    def forward(self, x):
        return self.rows(x).mT[..., -2]


class RowsReadElsewhere(LastRows):
    kinds = LastRows.kinds[1:]

    def forward(self, x):
        y = self.rows(x)
        return y[:, -5:] + y.mean(1, keepdim=True)


class SomeFeatures(RowsReadElsewhere):
    def forward(self, x):
        return self.rows(x)[..., :3]


class WideConvolutions(nn.Module):
    kinds = ("wide convolution",)

    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(WIDTH, 192)
        self.down, self.up = nn.Conv1d(192, 192, 5, 5, 2), nn.ConvTranspose1d(192, 192, 4, 4)
        self.mix = nn.Conv1d(192, 192, 4, padding=1, bias=False)
        self.merge = nn.Conv2d(192, 192, (2, 3), (1, 3))

    def forward(self, x):
        y = self.up(self.mix(self.down(self.embed(x).mT)))
        return self.merge(torch.stack([y, y.sin()], 2)).view(len(x), -1)


class OuterProducts(nn.Module):
    kinds = ("elementwise formula",)

    def __init__(self):
        super().__init__()
        self.rates, self.gains = (nn.Parameter(torch.randn(n, 128) / 4) for n in (WIDTH, 128))

    def forward(self, x):
        y = torch.einsum("blc,cn->bcln", x, self.rates).exp()
        y = torch.einsum("b c l n, n n, b l c -> b l c n", [y, self.gains, x])
        return F.normalize(y + 1, dim=-1) * self.rates


class TransposedDropouts(nn.Module):
    """Time-Series-Library's layer, then TSMixer's. Each drops a tensor that lies transposed."""

    kinds = ("perceptron", "residual and layer norm", "residual and batch norm")

    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Conv1d(WIDTH, 100, 1), nn.Conv1d(100, WIDTH, 1)
        self.drop, self.norm, self.batch = (
            nn.Dropout(0.2),
            nn.LayerNorm(WIDTH),
            nn.BatchNorm1d(WIDTH),
        )

    def forward(self, x):
        y = self.down(self.drop(F.relu(self.up(x.transpose(-1, 1)))))
        x = self.norm(x + self.drop(y).transpose(-1, 1))
        return self.batch((x + self.drop(x.sin().transpose(0, 1)).transpose(0, 1)).mT)


class LoneDropouts(nn.Module):
    """Also in place, with a result that nothing reads, and with another draw before the sum."""

    kinds = ("residual and dropout", "activation and dropout")

    def __init__(self):
        super().__init__()
        self.mix, self.drop = nn.Linear(WIDTH, WIDTH), nn.Dropout(0.2, inplace=True)

    def forward(self, x):
        x = x + self.drop(self.mix(x).mT).mT
        self.drop(x.sin())
        first, second = self.drop(x.cos()), self.drop(F.gelu(x.permute(2, 0, 1)))
        return (x + first) * second.permute(1, 2, 0) + torch.rand_like(x)


class DroppingLayers(nn.Module):
    """torch's layers with a dropout inside."""

    kinds = ("attention", "recurrent layer")

    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(WIDTH, 2, 0.2)
        self.lstm = nn.LSTM(WIDTH, 4, 2, batch_first=True, dropout=0.2, bidirectional=True)
        self.gru = nn.GRU(WIDTH, WIDTH, 2, dropout=0.2)

    def forward(self, x):
        x = self.attention(x, x, x)[0] + self.attention(x, x[:3], x[:3], need_weights=False)[0]
        return self.gru(self.lstm(x)[0])[0]


class LookAlikes(nn.Module):
    """Ends that are mirrored and not repeated, and a softmax over the queries."""

    kinds = ()

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(WIDTH))

    def forward(self, x):
        x = F.avg_pool1d(F.pad(x.mT, (2, 2), mode="reflect"), 5, 1).mT[:, None] * self.scale
        return torch.softmax(x @ x.transpose(-1, -2), dim=-2) @ x


class Branching(MLPs):
    def forward(self, x):
        return super().forward(x if x.sum().item() > 0 else -x)


PATTERNS = (
    *(MLPs, GatedMLPs, WrittenAttention, CrossAttention, Residuals, Front, OneSeries, Patches),
    *(TwoLayers, Dilated, Wavelets, LastRows, LastRow, WideConvolutions, OuterProducts),
    *(T5Block, TorchAttention, FromLastStep, Causal, LinearChain),
    *(TransposedDropouts, LoneDropouts, DroppingLayers, EarlierScores),
)
NEAR_MISSES = (LookAlikes, RowsReadElsewhere, SomeFeatures)
