"""One plan serves requests of any length, and only those for which it is right."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import module
from tests.serving.requests import assert_served, by_a_plan


def series(batch, length):
    return torch.randn(batch, length, 8)


def encoder():
    return nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)


def in_patches(self, x):
    if rest := x.shape[1] % 4:
        x = torch.cat([x.new_zeros(len(x), 4 - rest, 8), x], 1)
    return self.layer(x.reshape(len(x), -1, 32))


def with_relative_positions(self, x):
    steps = torch.arange(x.size(1))
    bias = self.layer((steps - steps[:, None]).abs().clamp(max=5)).permute(2, 0, 1)
    heads = x.unflatten(2, (2, 4)).transpose(1, 2)
    return F.scaled_dot_product_attention(heads, heads, heads, bias)


def causal(self, x):
    return self.layer(x, nn.Transformer.generate_square_subsequent_mask(x.size(1)))


def convolutions():
    first = nn.Conv1d(8, 8, 3, 2, 1), nn.BatchNorm1d(8), nn.MaxPool1d(2, ceil_mode=True)
    return nn.Sequential(*first, nn.GroupNorm(2, 8), nn.AvgPool1d(3, 1, 1), nn.AdaptiveAvgPool1d(1))


GENERAL = {
    "attention": (lambda m, x: m.layer(x), encoder),
    "causal attention": (causal, encoder),
    "patches": (in_patches, lambda: nn.Linear(32, 5)),
    "relative positions": (with_relative_positions, lambda: nn.Embedding(6, 2)),
    "a table of positions": (
        lambda m, x: x + m.layer.weight[: x.size(1)],
        lambda: nn.Embedding(99, 8),
    ),
    "recurrent": (lambda m, x: m.layer(x), lambda: nn.LSTM(8, 6, 2, batch_first=True)),
    "convolutions": (lambda m, x: m.layer(x.mT), convolutions),
    "an instance norm": (lambda m, x: m.layer(x.mT), lambda: nn.InstanceNorm1d(8, affine=True)),
    "a dilated pool": (lambda m, x: m.layer(x.mT), lambda: nn.MaxPool1d(2, 2, dilation=2)),
    "PReLU and logsumexp": (lambda m, x: m.layer(x).logsumexp(1), nn.PReLU),
    "depthwise": (lambda m, x: m.layer(x.mT), lambda: nn.Conv1d(8, 8, 3, 2, 2, 2, groups=8)),
    "statistics": (lambda _, x: (x - x.mean(1, True)) / x.std(1, keepdim=True) / x.size(1), None),
    "moves": (lambda _, x: F.pad(x.flip(1).roll(2, 1).mT, (2, 1), "reflect").repeat(1, 1, 2), None),
    "a step of each sample": (lambda _, x: x[torch.arange(len(x)), x[..., 0].argmax(1) - 1], None),
    "compared with a tensor": (lambda _, x: x * (x.size(1) != x.argmax(1) + 1)[:, None], None),
    "across the batch": (lambda _, x: x - x.mean(0) + torch.arange(len(x))[:, None, None], None),
}
# Each of these is wrong at some length, if the example's path is taken for granted.
PARTICULAR = {
    "a threshold": lambda m, x: x + 1 if x.size(1) > 30 else x - 1,
    "one length": lambda m, x: -x if x.size(1) == 13 else x + 1,
    "parity": lambda m, x: x + x.size(1) % 2,
    "a root": lambda m, x: x * math.sqrt(x.size(1)),
    "a table": lambda m, x: x * {7: 2, 13: 3}.get(x.size(1), 1),
    "a caught error": lambda m, x: scaled_or_not(x),
    "a square": lambda m, x: x * (2 if len(x) == x.size(1) else 1),
    "the last steps": lambda m, x: x[:, -10:].sum(1),
    "the first steps": lambda m, x: x[:, :30].sum(1),
    "one step": lambda m, x: x[:, 6] + 1,
    "squeezed": lambda m, x: x.squeeze() + 1,
    "a loop": lambda m, x: sum(x.unbind(1)),
    "pieces": lambda m, x: torch.stack([part.sum(1) for part in x.split(16, 1)]),
    "windows": lambda m, x: x.unfold(1, 5, 3).sum(-1),
    "the largest": lambda m, x: x.topk(6, 1).values,
    "reflected": lambda m, x: F.pad(x.mT, (4, 4), "reflect"),
    "a copy or a view": lambda m, x: ((y := x * 1).transpose(0, 1).contiguous().add_(1), y)[1],
    "a view or a copy": lambda m, x: negated_unless_square(x),
    "a type": lambda m, x: -x if type(x.size(1)) is int and x.size(1) > 30 else x + 1,
    "an empty write": lambda m, x: (y := x * 1, y[:, : x.size(1) % 8].zero_())[0],
    "contiguous": lambda m, x: x + (1 if x[:, :5].is_contiguous() else 2),
    "an empty margin": lambda m, x: F.pad(x, (0, 0, 0, -x.size(1) % 8)),
    "an empty part": lambda m, x: torch.cat([x[:, :1].expand(-1, -x.size(1) % 8, -1), x], 1),
    "returned": lambda m, x: (x + 1, x.shape),
    "stored": lambda m, x: (setattr(m, "length", x.size(1)), x + 1)[1],
}


def negated_unless_square(x):
    y = x.transpose(0, 1).reshape(len(x), -1, 8) * 2
    y.flatten(1).neg_()
    return y


def scaled_or_not(x):
    try:
        return x * {7: 2}[x.size(1)]
    except Exception:
        return x + 1


@pytest.mark.parametrize("name", GENERAL)
def test_one_plan_serves_every_length(name, threads):
    threads(2)
    forward, layer = GENERAL[name]
    model = module(forward, layer=layer and layer())
    frozen = tsfast.freeze(model, series(1, 24))
    for batch, length in (1, 5), (1, 32), (2, 7), (5, 64), (1, 97), (3, 3), (1, 24):
        assert_served(frozen, model, series(batch, length))


@pytest.mark.parametrize("name", PARTICULAR)
def test_code_that_uses_the_length_is_followed(name):
    model = module(PARTICULAR[name], length=24)
    frozen = tsfast.freeze(model, series(2, 24))
    for batch, length in [(batch, n) for n in (24, *range(1, 40, 3)) for batch in (1, 4)]:
        try:
            wanted = model(x := series(batch, length))
        except (RuntimeError, IndexError):
            with pytest.raises((RuntimeError, IndexError, ValueError)):
                frozen(x)
        else:
            assert_close(frozen(x), wanted, rtol=1e-4, atol=1e-4)
        assert frozen.length == model.length and type(frozen.length) is int


def test_positions_in_half_precision_are_rounded_as_by_torch():
    model = module(lambda _, x: x + torch.arange(x.size(1), dtype=x.dtype)[:, None].sin())
    frozen = tsfast.freeze(model, series(1, 24).bfloat16())
    assert_close(frozen(x := series(1, 600).bfloat16()), model(x))


def test_a_copy_between_parts_that_overlap_is_refused_as_by_torch():
    model = module(lambda _, x: (y := x * 1)[:, :8].copy_(y[:, -8:]))
    with pytest.raises((RuntimeError, ValueError)):
        tsfast.freeze(model, series(1, 24))(series(1, 12))


def test_a_length_that_dominates_the_traffic_gets_an_exact_plan():
    model = module(lambda m, x: m.layer(x).cumsum(1), layer=nn.Linear(8, 8))
    frozen, x = tsfast.freeze(model, series(1, 24)), series(1, 37)
    for length in range(40, 340):
        frozen(series(1, length))
    before = frozen.report()
    for _ in range(300):
        frozen(x)
    assert ", 37, 8]" not in before and ", 37, 8]" in frozen.report()
    assert len(frozen.report().splitlines()) == len(before.splitlines()) + 1
    assert_served(frozen, model, x)


def test_the_report_gives_the_lengths():
    model = module(lambda m, x: x[:, 4:] + m.table[: x.size(1) - 4], table=torch.randn(50, 8))
    assert ", 5 to 54, 8]" in tsfast.freeze(model, series(1, 24)).report()


def test_arguments_of_different_lengths():
    model = module(lambda m, x, y: m.layer(x, y, y)[0], layer=nn.MultiheadAttention(8, 2))
    frozen = tsfast.freeze(model, (torch.randn(5, 2, 8), torch.randn(9, 2, 8)))
    assert_served(frozen, model, torch.randn(12, 3, 8), torch.randn(7, 3, 8))


@pytest.mark.parametrize("options", [{"weights": "int8"}, {"weights": "bfloat16"}])
def test_any_length_in_low_precision(options):
    model = module(lambda m, x: m.layer(x).cumsum(1), layer=nn.Linear(64, 64))
    frozen, x = tsfast.freeze(model, torch.randn(1, 9, 64), **options), torch.randn(2, 20, 64)
    assert 0 < (by_a_plan(frozen, x) - model(x)).norm() < 0.02 * model(x).norm()


def test_another_branch_gets_a_general_plan_from_lengths_that_do_not_recur(monkeypatch):
    monkeypatch.setattr("tsfast.serving.server._MANY_SIGHTINGS", 8)
    model = module(lambda _, x: x.cumsum(1) if x.min() >= 0 else x - 1)
    frozen = tsfast.freeze(model, series(2, 24))
    for length in range(10, 18):
        assert_close(frozen(x := series(2, length).abs()), model(x))
    assert_served(frozen, model, series(3, 50).abs())


@pytest.mark.filterwarnings("ignore:tsfast.freeze has no plan")
@pytest.mark.parametrize("example", [0, 1], ids=["from such an example", "from another"])
@torch.no_grad()
def test_a_fully_masked_sample_gives_what_torch_gives(example):
    def request(length, seen):
        return series(2, length), torch.arange(length) >= torch.tensor([[3], [seen]])

    model = module(lambda m, x, mask: m.layer(x, None, mask), layer=encoder()).eval()
    frozen = tsfast.freeze(model, request(6, example))
    for given in [request(6, 0)] * 6 + [request(9, 0)] * 6:
        assert model(*given)[1].isnan().all()
        assert_close(frozen(*given), model(*given), equal_nan=True)
    for length in (6, 11) if example else ():
        assert_served(frozen, model, *request(length, 2))
