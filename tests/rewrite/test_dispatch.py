"""When a graph is captured, that the kernels do not vanish, and what the report says."""

import copy
import math
import pickle
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.rewrite.small import mlp, module, ran_kernel, rows
from tsfast.rewrite import graph_cache
from tsfast.runtime.cache import SIGHTINGS


@pytest.fixture
def captures(monkeypatch):
    modules = []

    def counting(trace):
        return lambda module, *args: modules.append(module) or trace(module, *args)

    for name in ("trace_call", "trace_example"):
        monkeypatch.setattr(graph_cache, name, counting(getattr(graph_cache, name)))
    return modules


def test_without_examples_a_call_is_captured_once_it_recurs(captures):
    model = tsfast.accelerate(mlp())
    report = tsfast.acceleration_report(model)
    assert "captured yet" in str(report)
    assert [ran_kernel(model(rows())) for _ in range(6)] == [i >= SIGHTINGS for i in range(6)]
    assert captures == [model] and [entry.kind for entry in report.swapped] == ["perceptron"]
    assert report.calls[""] == {"graph": 2, "python": 4} and "ran one: 2" in str(report)
    ((title, graph),) = report.graphs.items()
    assert "[256, 8] in training" in title and "mlp(" in graph


def test_a_short_last_batch_and_a_single_forecast_wait_for_no_capture(captures):
    model = tsfast.accelerate(mlp(0.1), rows())
    for _ in range(10):
        for count in (*[256] * 20, 11):
            model.train()(rows(count))
        with torch.no_grad():
            model.eval()(rows(1))
    assert captures == [model]


def test_shapes_that_never_recur_are_never_captured(captures):
    model = tsfast.accelerate(mlp())
    for count in range(1, 100):
        model(rows(count)[None])
    assert not captures


def test_one_of_many_lengths_is_not_captured_for_recurring_by_chance(captures):
    model, draw = tsfast.accelerate(mlp()), random.Random(0)
    for _ in range(2000):
        model(rows(draw.randint(10, 60))[None])
    assert not captures
    assert [ran_kernel(model(rows())) for _ in range(2100)][-1]


def test_a_deep_model_gets_graphs_for_later_shapes_too():
    layers = [nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True) for _ in range(4)]
    model = tsfast.accelerate(nn.Sequential(*layers), torch.randn(2, 24, 16))
    counts = tsfast.acceleration_report(model).calls[""]

    def calls_until_a_graph(batch):
        before = counts["graph"]
        for count in range(400):
            model(torch.randn(batch, 24, 16))
            if counts["graph"] > before:
                return count
        return math.inf

    assert calls_until_a_graph(16) == 4
    assert 4 < calls_until_a_graph(9) < 400  # the budget is used up, but the shape is steady


def test_a_graph_that_gains_nothing_is_seldom_tried():
    model = tsfast.accelerate(module(lambda _, x: x.cumsum(0)), x := rows())
    for _ in range(250):
        model(x)
    assert 0 < tsfast.acceleration_report(model).calls[""]["graph"] < 150


def test_every_trial_of_a_search_has_its_own_captures():
    kind = type("Trial", (nn.Sequential,), {})
    for trial in range(40):
        assert ran_kernel(tsfast.accelerate(kind(*mlp(trial / 100)), rows())(rows()))


def counts(self, x):
    self.step += 1
    return self.mlp(x)


@pytest.mark.parametrize(
    ("forward", "change", "culprit"),
    [
        (counts, lambda *_: None, "`step`"),
        (lambda m, x: m.mlp(x) * m.step, lambda m, i: setattr(m, "step", i), "`step`"),
        (
            lambda m, x: F.dropout(m.mlp(x), m.step),
            lambda m, i: setattr(m, "step", i / 200),
            "`step`",
        ),
        (lambda m, x: m.mlp(x), lambda m, i: setattr(m.mlp[2], "p", (i + 1) / 200), None),
    ],
    ids=["a counter", "a counter set outside", "a schedule", "a layer's schedule"],
)
def test_what_changes_at_every_step_keeps_the_kernels(forward, change, culprit, captures):
    model = tsfast.accelerate(module(forward, mlp=mlp(0.1), step=0), rows())
    fused = [change(model, i) or ran_kernel(model(rows())) for i in range(100)]
    assert sum(fused) >= 100 - len(captures)
    report = tsfast.acceleration_report(model)
    assert len(captures) <= (10 if culprit else 1)
    assert culprit in str(report) if culprit else not report.skipped


def test_a_scheduled_rate_takes_effect():
    model = tsfast.accelerate(nn.Sequential(nn.Dropout(0.1)), x := torch.ones(100, 100))
    model[0].p = 0.8
    assert 0.75 < (model(x) == 0).float().mean() < 0.85
    assert tsfast.acceleration_report(model).calls[""] == {"graph": 1, "python": 0}


def test_an_argument_that_changes_at_every_step_keeps_the_kernels():
    model = tsfast.accelerate(module(lambda m, x, step: m.mlp(x) * step, mlp=mlp()))
    assert [ran_kernel(model(rows(), step)) for step in range(20)][-1]


def test_each_part_gets_a_graph_under_a_parent_that_never_does():
    parts = nn.ModuleList(mlp() for _ in range(12))
    model = module(lambda m, x, step: sum(part(x) for part in m.parts) * step, parts=parts)
    report = tsfast.acceleration_report(tsfast.accelerate(model))
    for step in range(16):
        model(rows(), step)
    assert all(report.calls[f"parts.{i}"]["graph"] for i in range(12))


@pytest.mark.parametrize("method", ["loss", "forward"])
def test_a_model_that_is_entered_by_another_method_has_its_parts_captured(method):
    model = module(lambda m, x: m.mlp(x), mlp=mlp())
    type(model).loss = lambda m, x: m.mlp(x).square().mean()
    tsfast.accelerate(model, rows())
    assert [ran_kernel(getattr(model, method)(rows())) for _ in range(SIGHTINGS + 1)][-1]


def test_a_branch_that_keeps_flipping_is_left_to_python(captures):
    plain = module(lambda m, x: m.mlp(x if x[0, 0] > 0 else -x), mlp=mlp())
    fused = tsfast.accelerate(copy.deepcopy(plain), rows())
    for x in [rows() for _ in range(200)]:
        torch.testing.assert_close(y := fused(x), plain(x))
    assert ran_kernel(y) and len(captures) < 16
    assert "depends on the values" in str(tsfast.acceleration_report(fused))


def test_the_report_names_the_line_and_the_reason():
    def forward(self, x):
        print(end="")
        return self.mlp(x)

    model = tsfast.accelerate(
        module(lambda m, x: m.part(x), part=module(forward, mlp=mlp())), rows()
    )
    assert [ran_kernel(model(rows())) for _ in range(2)] == [False, True]
    report = tsfast.acceleration_report(model)
    assert (
        report.skipped[-1].name == f"part at test_dispatch.py:{forward.__code__.co_firstlineno + 1}"
    )
    assert "`print`" in report.skipped[-1].note and report.swapped[0].name == "part.mlp"


def test_a_copy_captures_its_own_graphs(captures):
    model = tsfast.accelerate(mlp(), rows())
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for twin in copies:
        assert [ran_kernel(twin(rows())) for _ in range(SIGHTINGS + 1)][-2:] == [False, True]
    assert captures == [model, *copies]


def test_a_model_with_its_own_getstate_copies():
    model = module(lambda m, x: m.mlp(x), mlp=mlp())
    type(model).__getstate__ = lambda self: dict(vars(self))
    twin = copy.deepcopy(tsfast.accelerate(model, rows()))
    nn.init.zeros_(twin.mlp[3].weight)
    for _ in range(SIGHTINGS):
        twin(rows())
    assert ran_kernel(y := twin(rows())) and torch.equal(y[0], twin.mlp[3].bias)


def test_a_wrong_example_raises_and_changes_nothing():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        tsfast.accelerate(model := mlp(), torch.ones(2, 3))
    assert vars(model).keys() == vars(mlp()).keys()


@pytest.mark.parametrize("serve", [lambda model, x: model, tsfast.accelerate, tsfast.freeze])
def test_the_profiler_sees_the_kernels_without_gradients(serve):
    with torch.no_grad():
        layer = tsfast.ops.FeedForward(8, 16) if serve is not tsfast.accelerate else mlp()
        model = serve(layer.eval(), x := rows())
        for _ in range(3):  # before and after its call plan is recorded
            with torch.profiler.profile() as profile:
                model(x)
            assert any("tsfast" in event.name for event in profile.events())


def test_an_int_that_goes_straight_to_roll_stays_in_the_graph(captures):
    plain = module(lambda m, x: m.mlp(x.roll(-int(x[:, 0].argmax()), 0)), mlp=mlp())
    fused = tsfast.accelerate(copy.deepcopy(plain), rows())
    for x in [rows() for _ in range(5)]:
        torch.testing.assert_close(fused(x), plain(x))
    assert tsfast.acceleration_report(fused).calls[""] == {"graph": 5, "python": 0}
