"""Random forecaster-like programs: patterns, with something in between that a rule could overlook.

A program is Python source, so that a failure can be read. Time and channels have one length, so
that a wrong axis shows in the values alone.
"""

import collections
import functools
import io
import itertools
import linecache
import math
import random
import re
import types

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

SIDE = 8

# Statements from x to y, both `[batch, SIDE, SIDE]`. `{one|other}` is a choice.
_ACTIVATION = "{F.relu|F.gelu|F.silu|torch.tanh|F.elu|F.leaky_relu|m.relu_in_place|torch.sigmoid}"
PATTERNS = (
    f"a = m.up(x); b = {_ACTIVATION}(a); c = m.drop(b); y = m.down(c)",
    f"a = x.mT; b = m.conv(a); c = {_ACTIVATION}(b); d = m.drop(c); "
    "y = {m.conv(d)|m.linear(d.mT)|m.linear(d)}",
    "a = m.linear(x); b = m.drop(a); c = {x + b|b + x|x + b.mT|x - b}; y = {m.norm(c)|c}",
    "a = m.linear(x); b = x + m.drop(a); c = b.transpose(1, 2); d = m.batch(c); y = d.mT",
    "a = {x.mean(1, True)|x.mean(2, keepdim=True)|x[:, -1:]}{|.detach()}; b = x - a; "
    "c = torch.var({x|b}, dim={1|1|2}, keepdim=True, {unbiased=False|correction=1}); "
    "d = torch.sqrt(c + 1e-2){|.detach()}; e = b / d; y = m.linear(e) * d + a",
    "a = x[:, :1].repeat(1, 1, 1); b = x[:, -1:]; c = torch.cat([a, x, b], 1); "
    "d = F.avg_pool1d(c.mT, 3, 1); e = d.mT; f = x - e; "
    "y = {m.linear(f.mT) + m.other(e.mT)|f * e|m.linear(f.mT) + e}",
    "a = F.pad(x, (2, 2), mode={'replicate'|'reflect'}); b = F.avg_pool1d(a, 5, 1); c = x - b; "
    "y = {m.linear(c) + m.other(b)|c * b}",
    "a = m.linear(x); b = m.other(x); c = {a @ b.mT|torch.einsum('ble,bse->bls', a, b)}; "
    "d = {c * 0.3|c / 3|c + m.linear.weight|c + m.linear.bias|c * x[..., :1]|c + x @ x.mT}; "
    "e = {d|d.masked_fill(m.mask, -math.inf)|d.masked_fill(x[:, :1] > 0, -1e9)"
    "|d.masked_fill_(torch.ones(SIDE, SIDE).triu(1).bool(), -math.inf)}; "
    "f = e.softmax({-1|-1|1}); g = m.drop(f); y = g @ {x|a|x.mT}",
    "a = m.linear(x); y = F.scaled_dot_product_attention(a, x, x, dropout_p=m.drop.p, "
    "{is_causal=True|attn_mask=~m.mask|attn_mask=m.other.weight|scale=0.2})",
    "a = x.mT; y = m.attention(a, x, x, {need_weights=False|attn_mask=m.mask})[0]",
    "a = x.mT; b = F.pad(a, (0, 2), mode='replicate'); c = b.unfold(-1, 4, 2); d = m.patch(c); "
    "e = d + m.other.weight[:4, :2]; f = m.drop(e); y = f.flatten(2)",
    "a = x.permute(0, 2, 1); b = {m.circular|m.dilated}(a); y = b.transpose(1, 2)",
    "a = m.strided(x); b = a.sin(); y = m.spread(b)",
    "a = x[..., None] - m.linear.weight; b = a.cos(); c = (-0.5 * a**2).exp(); "
    "d = b * c * m.other.weight; y = d.{sum|mean}({2|3})",
    "a = x.unsqueeze(2); b = a.expand(-1, SIDE, SIDE, SIDE); c = {a|b|b**2} * m.linear.weight; "
    "y = c.sum(-1)",
    "a = torch.einsum('nlz,z->nzl', x, m.linear.bias); b = F.normalize(a, dim={1|-1}); y = b * x",
    "a = m.linear(x); b = [a[:, i] for i in range(SIDE)]; y = torch.stack(b[::-1], 1)",
    "a = m.up(x); b = a.tanh(); c = m.down(b); d = m.norm(c); e = d[:, {-4:|::2|:4}]; "
    "y = torch.cat([e, e.sin()], 1)",
    "a = m.linear(x); b = a[:, :SIDE]; c = b.mT.contiguous(); y = c.view(len(x), -1).view_as(x)",
    "a = torch.fft.rfft(x, dim={1|-1}, norm={None|'ortho'|'forward'}); b = a * a.abs().tanh(); "
    "c = torch.fft.irfft(b, dim=1 if a.shape[1] < SIDE else 2, norm={None|'ortho'}); y = c + x",
)

# What may come between two of them, on any earlier value v.
DETOURS = (
    "kept.append(v)",
    "kept.append(v.mT)",
    "kept.append(v * 1)",
    "kept.append(v.detach())",
    "m.last = v",
    "v = v.detach()",
    "v = v.data",
    "v = v.clone()",
    "v = v.contiguous()",
    "v = v.mT.contiguous().mT",
    "v = v[:]",
    "v = v.view(-1).view(v.shape)",
    "v = v.to(v.dtype)",
    "v = m.drop(v)",
    "v = Reversed.apply(v)",
    "v = checkpoint(torch.sin, v, use_reentrant=False)",
    "v += 0.5",
    "v /= 2",
    "v.mul_(2)",
    "v[:, 0] = 0",
    "v.mT.add_(1)",
    "v.sub_(v.mean())",
    "v.detach().add_(1)",
    "v.reshape(-1).mul_(2)",
    "v.contiguous().mul_(2)",
    "v.flatten(1)[:, 0] += 1",
    "kept.append(v[:, 1:]); v += 1",
    "v.requires_grad and v.register_hook(lambda g: 2 * g)",
    "m.total += v.detach().abs().mean()",
    "m.linear.weight.data.mul_(0.9)",
    "kept.append(v); v = F.dropout1d(v, training=False)[:]; v.mul_(2)",
    "v.masked_fill_(v.detach() > 1, 0)",
)

# What only Python can do. A graph or a plan must repeat it, or leave it to Python.
STATELESS = (
    "v = v if v.sum() > 0 else -v",
    "v = v * 2 if bool((v[0, 0] > 0).all()) else v",
    "v = v[:, (4 * v[0, :, 0]).round().argsort(stable=True)]",
    "v = v + v[:, :1, [v[0, 0].argmax()]]",
    "v = v + v[:, : v[0, 0].argmax() + 1].mean()",
    "v = v + v[v > 0].sum() / v.numel()",
    "v = v / (1 + v.abs().max().item())",
    "v = v + v.flatten().tolist()[0]",
    "v = v + torch.tensor([v.detach().max(), v.detach().min()]).mean()",
    "v = v + torch.from_numpy(v.detach().numpy() / 2)",
    "v = v * torch.from_numpy(np.linspace(1, 2, SIDE, dtype='f'))",
    "v = v * m.scale",
    "v = v * m.options['gain']",
    "v = v * SETTINGS.gain",
    "v = v + len(v)",
    "v = v + torch.are_deterministic_algorithms_enabled()",
    "v.tag = 2; v = v * v.tag",
    "v = v * (2 if m.training else 3)",
    "v = v + table(v.shape[-1])",
    "v = v + m.cache.setdefault(len(v), torch.arange(len(v))[:, None, None])",
    "m.last = v.detach(); v = v + m.last.mean()",
    "m.size = len(v); v = v / m.size",
    "assert v.flatten()[0] < 1, 'too large'",
    "v = v + m.linear.bias[(v.flatten()[0] > 1) * SIDE]",
    "try: torch.linalg.inv(v.detach()[0, :1, :1].relu())\n    except RuntimeError: v = -v",
    "try: torch.linalg.cholesky(v.detach()[0, :1, :1])\n    except RuntimeError: v = -v",
)
STATEFUL = (
    "m.count += 1; v = v + m.count // 3",
    "m.history.append(1); v = v + len(m.history)",
    "m.steps += 1; v = v + m.steps",
    "v, m.carried = v + m.carried, v.detach().mean()",
    "v = v + m.is_first; m.is_first = False",
    "v = v + random.random()",
    "v = v + np.random.rand()",
    "v = v + torch.randn(SIDE)",
)
# What reaches beyond the model. Each must happen once for each call, and never for an example.
EFFECTS = (
    "OUTSIDE.log.append(len(v))",
    "OUTSIDE.recent.append(v.detach().mean())",
    "OUTSIDE.count += 1",
    "OUTSIDE.table['calls'] = OUTSIDE.table.get('calls', 0) + 1",
    "OUTSIDE.array[0] += 1",
    "np.add(OUTSIDE.array, 1, out=OUTSIDE.array)",
    "OUTSIDE.total.add_(v.detach().abs().mean())",
    "setattr(OUTSIDE, 'count', OUTSIDE.count + 2)",
    "next(OUTSIDE.ticks)",
    "OUTSIDE.lists['sizes'].append(len(v))",
    "OUTSIDE.note(len(v))",
    "part = OUTSIDE.array[1:]\n    part += 1",
    "print('step', file=OUTSIDE.file)",
)


def outside():
    holders = {
        "log": [],
        "recent": collections.deque(maxlen=2),
        "table": {},
        "array": np.zeros(3)[1:],
    }
    holders |= {"lists": collections.defaultdict(list), "note": holders["log"].append}
    streams = {"ticks": itertools.count(), "file": io.StringIO()}
    return types.SimpleNamespace(count=0, total=torch.zeros(()), **holders, **streams)


SETTINGS = types.SimpleNamespace(gain=1.0)


@functools.cache
def table(size):
    return torch.linspace(0, 1, size)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, grad):
        return -grad


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x.mul_(2))
        return x

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


@torch.library.custom_op("programs::halve", mutates_args=["x"])
def halve(x: torch.Tensor) -> None:
    x.mul_(0.5)


class Parts(nn.Module):
    def __init__(self, p):
        super().__init__()
        self.linear, self.other = nn.Linear(SIDE, SIDE), nn.Linear(SIDE, SIDE)
        self.up, self.down, self.patch = nn.Linear(SIDE, 12), nn.Linear(12, SIDE), nn.Linear(4, 2)
        self.conv, self.dilated = nn.Conv1d(SIDE, SIDE, 1), nn.Conv1d(SIDE, SIDE, 3, 1, 2, 2)
        self.circular = nn.Conv1d(SIDE, SIDE, 3, padding=1, padding_mode="circular")
        self.strided, self.spread = nn.Conv1d(SIDE, 5, 2, 2), nn.ConvTranspose1d(5, SIDE, 2, 2)
        self.norm, self.batch = nn.LayerNorm(SIDE, 1e-2), nn.BatchNorm1d(SIDE, 1e-2)
        self.attention = nn.MultiheadAttention(SIDE, 2, p, batch_first=True)
        self.padded = nn.MultiheadAttention(SIDE, 2, p, add_zero_attn=True)
        self.mlp = nn.Sequential(nn.Linear(SIDE, 12), nn.GELU(), nn.Linear(12, SIDE))
        self.drop, self.relu_in_place = nn.Dropout(p), nn.ReLU(inplace=True)
        self.register_buffer("mask", torch.ones(SIDE, SIDE).triu(2).bool())
        self.register_buffer("total", torch.zeros(()))
        self.register_buffer("steps", torch.zeros(()))
        self.scale, self.options, self.cache, self.history = 1.0, {"gain": 1.0}, {}, []
        self.count, self.carried, self.is_first = 0, 0.0, True


def batch(size=SIDE):
    return torch.randn(size, SIDE, SIDE)


def writes(text):
    return bool(re.search(r"_\(|[+/]=|\] =|in_place", text))


def source(seed, patterns=2, detours=0.2, among=DETOURS):
    draw, lines, names = random.Random(seed), ["kept = []"], ["x0"]
    for i in range(patterns):
        text = re.sub(r"\{(.*?)\}", lambda c: draw.choice(c[1].split("|")), draw.choice(PATTERNS))
        text = re.sub(r"(?<![\w.])([a-gx])\b", rf"\g<1>{i}", text)
        for statement in re.sub(r"\by\b", f"x{i + 1}", text).split("; "):
            if draw.random() < detours / 5:
                statement = f"with torch.no_grad(): {statement}"
            lines.append(statement)
            names += [] if "= [" in statement else re.findall(r"(\w+) = ", statement)[:1]
            while draw.random() < detours:
                detour = re.sub(r"\bv\b", draw.choice(names[-4:]), draw.choice(among))
                # torch itself crashes on a hook on a view of what was changed in place.
                lines += [] if "hook" in detour and writes("".join(lines)) else [detour]
    return "\n    ".join(["def forward(m, x0):", *lines, f"return x{patterns}, *kept\n"])


def program(text, p):
    """A module with this `forward`. Masks cannot differ if p is next to 0, or is 1."""
    name = f"<program {hash(text)}>"
    linecache.cache[name] = len(text), None, text.splitlines(True), name
    names = {"torch": torch, "F": F, "math": math, "SIDE": SIDE, "__name__": __name__}
    names |= {"Reversed": Reversed, "Doubled": Doubled, "halve": halve, "checkpoint": checkpoint}
    names |= {
        "random": random,
        "np": np,
        "table": table,
        "SETTINGS": SETTINGS,
        "OUTSIDE": outside(),
    }
    exec(compile(text, name, "exec"), names)
    return type("Program", (Parts,), {"forward": names["forward"]})(p)
