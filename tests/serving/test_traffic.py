"""Requests of any batch size and length, in threads and in forked processes."""

import builtins
import math
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import mlp, module, rows
from tests.serving.requests import assert_served, by_a_plan

BATCHES = 1, 2, 3, 6, 7, 12, 33, 70

INDEPENDENT = {
    "size": lambda m, x: m.net(x.view(x.size(0), 2, 4).flatten(1)),
    "len": lambda m, x: m.net(x) + torch.ones(len(x), 8),
    "merged axes": lambda m, x: x.reshape(x.shape[0] * 2, -1).softmax(1).view(x.numel() // 8, 8),
    "a token for each": lambda m, x: torch.cat([m.net[0].bias.repeat(len(x), 1), x], 1),
    "indexed by sample": lambda m, x: m.net(x)[torch.arange(len(x))[:, None], torch.arange(3)],
    "shapes compared": lambda m, x: x + 1 if m.net(x).shape == x.shape and len(x) > 0 else x,
    "steps first": lambda m, x: m.rnn(x.T[..., None].contiguous())[1],
    "checked": lambda m, x: m.net(x) if isinstance(len(x), int) and not x.isnan().any() else x,
}
# On a few samples, most of these look as if they treated each sample alone.
DEPENDENT = {
    "scaled": lambda m, x: x / len(x),
    "scaled by a float": lambda m, x: x * math.log(1.0 + x.shape[0]),
    "filled": lambda m, x: x + torch.full((len(x), 1), len(x)),
    "a large batch": lambda m, x: -x if len(x) > 20 else x + 1,
    "one size": lambda m, x: -x if len(x) == 7 else x + 1,
    "a single sample": lambda m, x: x.sum(1, keepdim=True).squeeze(),
    "rounded down": lambda m, x: x + len(x) // 64,
    "odd": lambda m, x: x + len(x) % 2,
    "cut": lambda m, x: x[:32, :] + 1,
    "zeroed": lambda m, x: (y := x + 1, y[40:].zero_())[0],
    "counted": lambda m, x: x * (torch.arange(len(x)) < 50)[:, None],
    "rolled": lambda m, x: x.roll(240, 0) + 1,
    "in pieces": lambda m, x: torch.cat([part + i for i, part in enumerate(x.split(32))]),
    "triangle": lambda m, x: x.triu(-40),
    "shares": lambda m, x: x * torch.ones(len(x), 1).softmax(0),
    "a loop": lambda m, x: sum(x for _ in range(len(x))),
    "returned": lambda m, x: (x + 1, len(x)),
    "stored": lambda m, x: (setattr(m, "count", len(x)), x + 1)[1],
}


@pytest.mark.parametrize("example", [1, 5])
@pytest.mark.parametrize("name", INDEPENDENT)
def test_one_plan_serves_every_batch_size(name, example, threads):
    threads(2)
    model = module(INDEPENDENT[name], net=mlp(), rnn=nn.GRU(1, 4))
    frozen = tsfast.freeze(model, rows(example))
    for batch in (*BATCHES, 20_000):
        assert_served(frozen, model, rows(batch))
    assert builtins.len.__name__ == "len"


@pytest.mark.parametrize("example", [1, 4])
@pytest.mark.parametrize("name", DEPENDENT)
def test_code_that_uses_the_batch_size_is_followed(name, example):
    model = module(DEPENDENT[name], count=example)
    frozen = tsfast.freeze(model, rows(example))
    for batch in BATCHES:
        assert_close(frozen(x := rows(batch)), model(x))
        assert frozen.count == model.count


def test_a_comparison_narrows_the_batches():
    frozen = tsfast.freeze(module(lambda _, x: x + 1 if 2 < len(x) <= 20 else x), rows(4))
    assert "[3 to 20, 8]" in frozen.report()


def test_a_branch_on_any_sample_is_taken_for_the_whole_batch(monkeypatch):
    monkeypatch.setattr("tsfast.serving.split._CACHED_BYTES", 256)
    model = module(lambda _, x: x.nan_to_num() + 1 if x.isnan().any() else x - 1)
    with_gap = rows(50)
    with_gap[41, 2] = math.nan
    frozen = tsfast.freeze(model, with_gap[40:43])
    assert_served(frozen, model, with_gap)
    for _ in range(5):
        assert_close(frozen(x := rows(50)), model(x))
    assert_served(frozen, model, rows(9))
    assert_served(frozen, model, with_gap[30:])


@pytest.mark.parametrize("batch", [1, 2])
def test_tokens_that_are_treated_alone_may_come_in_any_number(batch):
    frozen = tsfast.freeze(model := mlp(), torch.randn(batch, 5, 8))
    for shape in (1, 1, 8), (3, 17, 8), (9, 2, 8):
        assert_served(frozen, model, torch.randn(shape))


@pytest.mark.filterwarnings("ignore:tsfast.freeze has no plan")
def test_code_with_effects_runs_once_for_each_request():
    seen = []
    model = module(lambda m, x: (seen.append(len(x)), m.net(x))[1], net=mlp())
    frozen = tsfast.freeze(model, rows(2))
    for batch in range(2, 20):
        assert_close(frozen(x := rows(batch)), model.net.eval()(x))
    assert seen == [*range(2, 20)]


def test_a_length_that_recurs_gets_a_plan_for_any_batch():
    model = module(lambda _, x: x * x.size(1) ** 0.5 * x.size(2) ** 0.5)
    frozen = tsfast.freeze(model, torch.randn(1, 9, 8))
    for batch in range(2, 6):
        frozen(torch.randn(batch, 12, 8))
    assert_close(by_a_plan(frozen, x := torch.randn(40, 12, 8)), model(x))


FORKED = """
import os, signal, torch, tsfast
from torch import nn
torch.set_num_threads(2)
model, x = nn.Sequential(nn.Linear(96, 256), nn.GELU(), nn.Linear(256, 96)), torch.randn(999, 96)
frozen = tsfast.freeze(model, x[:1])
wanted = frozen(x)
if not os.fork():
    signal.alarm(20)
    os._exit(not (torch.equal(frozen(x), wanted) and torch.allclose(model(x), wanted, atol=1e-4)))
assert os.wait()[1] == 0 and torch.equal(frozen(x), wanted)
"""


def test_it_serves_in_a_forked_child_after_it_has_used_its_threads():
    subprocess.run([sys.executable, "-c", FORKED], check=True, timeout=120)


@pytest.mark.filterwarnings("ignore")
def test_a_padded_encoder_keeps_its_nested_tensors():
    model = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 2).eval()
    request = {"src": torch.randn(3, 24, 8), "src_key_padding_mask": torch.ones(3, 24).triu(9) > 0}
    frozen = tsfast.freeze(model, request)
    for _ in range(300):  # one of them is due for a plan
        with torch.no_grad():
            torch.testing.assert_close(frozen(**request), model(**request))
