"""A plan serves only the requests for which it is right, and planning leaves no trace."""

import copy
import dataclasses
import gc
import math
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite import foreign
from tests.rewrite.small import mlp, module, rows
from tests.serving.requests import assert_served, by_a_plan


def assert_follows(model, example, *requests):
    """Each request comes often enough to get a plan of its own, if there can be one."""
    frozen, plain = tsfast.freeze(model, example), copy.deepcopy(model).eval()
    for request in requests * 6:
        assert_close(frozen(*request), plain(*request), rtol=1e-4, atol=1e-4)
    return frozen


@pytest.mark.parametrize(
    "forward",
    [
        lambda _, x, n: x[range(len(x)), [length - 1 for length in n]],
        lambda _, x, n: x.sum(1) / torch.FloatTensor([length + 0.0 for length in n]),
        lambda _, x, n: x[:, : n[0]].mean(1),
        lambda _, x, n: x.tensor_split(n[:1], 1)[0].sum(1),
        lambda _, x, n: torch.stack(
            [row[:length].sum() for row, length in zip(x, n.tolist(), strict=True)]
        ),
        lambda _, x, n: x.topk(int(n.max())).values.sum(1),
        lambda _, x, n: x[:, x.mean(0).topk(2).indices] + torch.arange(n[0]).sum(),
    ],
)
def test_lengths_and_indices_are_not_baked_in(forward):
    requests = [(rows(3), torch.tensor(n)) for n in ([8, 4, 7], [2, 5, 1], [8, 1, 1])]
    assert_follows(module(forward), requests[0], *requests)


def test_a_check_on_the_values_keeps_the_plan_and_the_check():
    def forward(self, x):
        if x.isnan().any():
            raise ValueError("missing values")
        return self.mlp(x if x.sum() > 0 else -x)

    frozen = assert_follows(
        module(forward, mlp=mlp()), rows(2).abs(), (rows(2).abs(),), (-rows(2).abs(),)
    )
    assert frozen.report(steps=True).count("serve_check") == 6  # in three plans
    with pytest.raises(ValueError, match="missing values"):
        frozen(torch.full((2, 8), math.nan))


@pytest.mark.parametrize("batch", [2, 400], ids=["by a plan", "by its own code"])
def test_threads_keep_their_own_statistics(batch, monkeypatch):
    monkeypatch.setattr("tsfast.serving.table.MOST_BUFFER_BYTES", 1 << 20)

    def forward(self, x):
        return self.norm(self.layer(self.norm(x, "norm").mT).mT.logcumsumexp(1), "denorm")

    model = module(forward, norm=foreign.Norm(16), layer=nn.Linear(48, 48))
    requests = [torch.randn(batch, 48, 16) + 100 * i for i in range(4)]
    frozen = tsfast.freeze(model, requests[0])
    assert ("runs as it is" in frozen.report()) == (batch > 2)
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(frozen, requests * 3))
    for x, answer in zip(requests * 3, answers, strict=True):
        assert_close(answer, model(x), rtol=1e-2, atol=1e-2)


def test_a_later_request_sees_what_a_plan_stored():
    frozen, plain = tsfast.freeze(foreign.Norm(3), (torch.randn(2, 9, 3), "norm")), foreign.Norm(3)
    for i in range(12):
        x = torch.randn(2, 9, 3) + i
        for mode in ("norm", "norm", "denorm"):
            assert_close(frozen(x, mode), plain(x, mode))
    assert "kernels in C++" in frozen.report()


def test_a_plan_ends_when_another_request_changes_the_model():
    def forward(self, x, bumps=False):
        self.gain += bumps
        if bumps:
            self.shift += 1
        return x * self.gain + self.shift

    model = module(forward, gain=1)
    model.register_buffer("shift", torch.zeros(8))
    x = rows(2)
    assert "in one call" in tsfast.freeze(model, x).report()
    assert_follows(model, x, (x,), (x,), (x, True))


@pytest.mark.parametrize("length", [7, 96, 5000])
@pytest.mark.parametrize("axis", [1, 2, (1, 2)])
def test_the_mean_of_a_flat_series_is_exact(length, axis):
    model = module(lambda _, x: (x - x.mean(axis, keepdim=True)) * 1e3)
    frozen = tsfast.freeze(model, torch.randn(1, length, 3))
    assert "in one call" in frozen.report()
    assert not frozen(torch.full((1, length, 3), 1000.1)).any()
    assert_close(frozen(x := torch.randn(1, length, 3)), model(x), rtol=1e-4, atol=1e-3)


def test_a_carried_state_goes_on_from_where_it_was():
    def forward(self, x):
        y, self.hidden = self.rnn(x, self.hidden)
        return y

    frozen = assert_follows(module(forward, rnn=nn.GRU(8, 8), hidden=None), rows(2), (rows(2),))
    assert "carries `hidden`" in frozen.report()


def test_an_argument_that_the_model_kept_is_not_taken_for_the_next_one():
    def forward(self, x):
        change, self.last = x - self.last, x
        return change

    x, other = rows(2), rows(2)
    assert_follows(module(forward, last=rows(2)), x, *[(x,)] * 6, (other,))


def test_a_state_that_it_is_given_is_advanced():
    def forward(self, x, state):
        return self.head(state.copy_(self.cell(x, state))), state

    model = module(forward, cell=nn.GRUCell(8, 8), head=nn.Linear(8, 1)).requires_grad_(False)
    frozen = tsfast.freeze(model, (rows(1), example := torch.zeros(1, 8)))
    ours, theirs = torch.zeros(8, 3).T, torch.zeros(3, 8)
    for x in torch.randn(3, 3, 8):
        y, state = by_a_plan(frozen, x, ours)
        assert_close((y, ours), model(x, theirs))
        assert state is ours and not example.any()


def test_arguments_that_share_memory_see_each_others_writes():
    frozen = tsfast.freeze(module(lambda _, a, b: (a.add_(1), b * 2)[1]), (rows(2), rows(2)))
    x = torch.zeros(2, 8)
    assert (frozen(x, x[:]) == 2).all()


GAIN, TABLE, LEVELS = 1.0, torch.ones(8), np.zeros(8, np.float32)


class Settings:
    shift, table = 0.0, torch.ones(8)


def reads_outside(self, x):
    return self.net(x) * GAIN * TABLE * Settings.table + Settings.shift + torch.from_numpy(LEVELS)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setitem(globals(), "GAIN", 2.0),
        lambda patch: patch.setattr(Settings, "shift", 2.0),
        lambda patch: patch.setattr(Settings, "table", torch.zeros(8)),
        lambda patch: patch.setattr(nn.Linear, "forward", lambda _, x: x),
        lambda _: TABLE.data.add_(1),
        lambda _: LEVELS.__iadd__(1),
    ],
)
def test_a_change_outside_the_model_takes_effect_at_once(change, monkeypatch):
    frozen = tsfast.freeze(model := module(reads_outside, net=mlp()), x := rows(2))
    for _ in range(2):
        assert_served(frozen, model, x)
    change(monkeypatch)
    assert_close(frozen(x), model(x))


def test_a_tensor_outside_the_model_may_be_removed(monkeypatch):
    frozen = tsfast.freeze(module(reads_outside, net=mlp()), x := rows(2))
    frozen(x), frozen(x)
    monkeypatch.delattr(Settings, "table")
    with pytest.raises(AttributeError, match="table"):
        frozen(x)


@pytest.mark.parametrize(
    "handle",
    [lambda w: w.data, lambda w: w.detach().numpy(), lambda w: w.detach().data[:]],
    ids=["data", "NumPy", "a view"],
)
def test_any_write_to_a_weight_takes_effect(handle):
    frozen, x = tsfast.freeze(model := mlp(), rows(2)), rows(3)
    handles = [handle(next(one.parameters())) for one in (model, frozen)]
    for _ in range(2):
        assert_served(frozen, model, x)
        for weight in handles:
            weight[0] += 1
        for _ in range(4):
            assert_close(frozen(x), model(x))


def test_weights_are_not_read_again_unless_they_may_have_been_written(monkeypatch):
    frozen = tsfast.freeze(model := mlp(), x := rows(2))
    frozen.state_dict(), frozen(x), frozen(x[0]), frozen(x)
    monkeypatch.setattr("tsfast.backends.native.checksum", None)
    assert_served(frozen, model, x)


def test_a_write_to_data_by_the_models_own_code_ends_a_plan():
    def forward(self, x, adapts=False):
        if adapts:
            self.layer.weight.data += 1
        return self.layer(x)

    x = rows(2)
    assert_follows(module(forward, layer=nn.Linear(8, 8)), x, (x,), (x,), (x, True))


def test_equal_tables_may_come_to_differ():
    gain, shift = (nn.Embedding.from_pretrained(torch.zeros(500, 8)) for _ in range(2))
    model = module(lambda m, i: m.gain(i) + 2 * m.shift(i), gain=gain, shift=shift)
    frozen = tsfast.freeze(model, index := torch.tensor([7]))
    frozen.shift.weight[7] = model.shift.weight[7] = 5.0
    for _ in range(4):
        assert_close(frozen(index), model(index))
    assert_served(frozen, model, index)


def test_planning_uses_up_no_randomness():
    model = module(lambda _, x: x + torch.randn_like(x))
    states = torch.get_rng_state(), random.getstate()
    frozen = tsfast.freeze(model, torch.zeros(2, 8))
    assert torch.equal(torch.get_rng_state(), states[0]) and random.getstate() == states[1]
    samples = []
    for _ in range(6):  # before, at and after the request that is planned
        torch.manual_seed(1)
        samples.append(frozen(torch.zeros(3, 8)))
    assert (
        all(torch.equal(x, samples[0]) for x in samples) and frozen.report().count("kernels") == 2
    )


@pytest.mark.parametrize(
    "closure",
    [
        lambda model: lambda x: model.drop(x),
        lambda model: lambda x, drop=model.drop: drop(x),
        lambda model: lambda x, *, drop=model.drop.forward: drop(x),
        lambda model: eval("lambda x: model.drop(x)", {"model": model}),
    ],
    ids=["a cell", "a default", "a keyword's default", "a global"],
)
def test_a_closure_over_the_model_reaches_the_snapshot(closure):
    model = module(lambda m, x: m.block(x), drop=nn.Dropout(0.5))
    model.block = closure(model)
    assert_close(tsfast.freeze(model, x := rows())(x), x)
    assert model.drop.training


@dataclasses.dataclass
class Batch:
    x: torch.Tensor


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize(
    ("forward", "arguments"),
    [
        (
            lambda m, marks: m.table(marks.long()[..., 1]),
            lambda n: (torch.tensor([7.0, 20]).repeat(n, 1),),
        ),
        (lambda m, x: m.normalised(x), lambda n: (rows(n),)),
        (lambda _, adjacency, x: x @ adjacency, lambda n: (rows(8), rows(n))),
        (lambda _, batch: batch.x + 1, lambda n: (Batch(rows(n)),)),
        (lambda m, x: m.conv(x.unsqueeze_(1)).sum(1), lambda n: (rows(n),)),
        (lambda _, x, y: x - 2 * y, lambda n: (x := rows(n), x if n == 2 else rows(n))),
    ],
    ids=[
        "marks",
        "weight norm",
        "no batch axis",
        "dataclass",
        "reshape in place",
        "one tensor twice",
    ],
)
def test_ordinary_models_get_plans(forward, arguments):
    parts = {"table": nn.Embedding(32, 4), "conv": nn.Conv1d(1, 2, 3)}
    model = module(forward, normalised=nn.utils.weight_norm(nn.Linear(8, 8)), **parts)
    model(*arguments(2))  # which leaves weight norm's result, with its graph
    frozen = tsfast.freeze(model, arguments(2))
    for count in (2, 2, *[5] * 6):
        given = arguments(count)
        own = copy.deepcopy(given)
        assert_close(frozen(*own), model(*given))
        assert repr(own) == repr(given)
    given = arguments(5)
    assert_close(by_a_plan(frozen, *copy.deepcopy(given)), model(*given))


def test_a_lazy_layer_gets_a_plan_once_it_has_weights():
    frozen, x = tsfast.freeze(nn.LazyLinear(4), rows(2)), rows(2)
    answers = [frozen(x) for _ in range(6)]
    assert_close(answers[-1], answers[0])
    assert "in one call" in frozen.report()


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_its_own_plan(copied):
    twin = copied(frozen := tsfast.freeze(mlp(), x := rows(2)))
    assert_close(twin(x), frozen(x))
    assert "in one call" in twin.report()


def test_plans_share_what_they_compute_from_the_weights(monkeypatch):
    monkeypatch.setattr("tsfast.serving.snapshot._ALLOWANCE", 1e12)

    def megabytes():
        gc.collect()
        memories = [
            x.untyped_storage()
            for x in gc.get_objects()
            if type(x) is torch.Tensor and x.layout is torch.strided
        ]
        return sum({id(x): x.nbytes() for x in memories}.values()) / 1e6

    layers = (
        nn.utils.parametrizations.weight_norm(nn.Conv1d(512, 512, 3, groups=2)),
        nn.AdaptiveAvgPool1d(1),
        nn.Flatten(),
        nn.Linear(512, 768),
    )
    frozen = tsfast.freeze(nn.Sequential(*layers), torch.randn(1, 512, 3))
    before = megabytes()
    for length in (4, 5):
        for _ in range(4):
            frozen(torch.randn(2, 512, length))
    assert frozen.report().count("kernels in C++") == 3 and megabytes() - before < 4


def test_a_frozen_transformer_gets_the_rules_and_leaves_nothing_to_torch():
    model = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    frozen = assert_follows(model, torch.randn(1, 12, 16), (torch.randn(1, 12, 16),))
    assert "in one call" in frozen.report() and "multi_head(" in frozen.report(steps=True)
    assert "serve_matmul(float32[" in frozen.report(steps=True)
