"""A frozen model has the model's attributes and methods, at any shapes, also with int8 weights."""

import copy
import dataclasses
import importlib.util
import io
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.compare import assert_close as assert_near
from tests.rewrite.small import module


@dataclasses.dataclass
class Config:
    gain: float = 2.0


@dataclasses.dataclass
class Output:
    mean: torch.Tensor


class Pretrained(nn.Module):
    def __init__(self):
        super().__init__()
        self.config, self.up, self.down = Config(), nn.Linear(70, 130), nn.Linear(130, 40, False)

    @property
    def device(self):
        return self.up.weight.device

    def encode(self, x):
        return self.up(x.to(self.up.weight.dtype)).relu()

    def forward(self, x):
        return Output(self.down(self.encode(x)) * self.config.gain)


def series(batch=2):
    return torch.randn(batch, 70)


def test_attributes_methods_and_result_types_are_the_models():
    model, x = Pretrained(), series()
    frozen = tsfast.freeze(model, x)
    assert (frozen.config, frozen.device, frozen.training) == (model.config, model.device, False)
    assert frozen.eval() is frozen.to("cpu") is frozen and "encode" in dir(frozen)
    assert_close(frozen.state_dict(), model.state_dict())
    assert type(frozen(x)) is Output and not hasattr(frozen, "missing")
    for _ in range(6):
        assert_close(frozen.encode(x), model.encode(x))
    assert "encode [any, 70]: " in frozen.report() and frozen.report().count("in one call") == 2


def test_it_can_take_the_models_place_in_a_parent():
    parent = module(lambda self, x: self.inner(x).mean + 1, inner=Pretrained())
    wanted = parent(x := series())
    parent.inner = tsfast.freeze(parent.inner, x)
    assert_close(parent.eval()(x), wanted)
    assert_close(tsfast.freeze(parent.inner, x)(x).mean + 1, wanted)


@pytest.mark.parametrize(
    "change",
    [
        lambda model, config: setattr(config, "gain", 3.0),
        lambda model, config: setattr(model, "config", Config(5.0)),
        lambda model, config: model.load_state_dict({k: -x for k, x in model.state_dict().items()}),
        lambda model, config: model.up.register_forward_hook(lambda *given: given[2] + 1),
    ],
)
def test_a_change_through_the_frozen_model_takes_effect(change):
    model, x = Pretrained(), series()
    frozen = tsfast.freeze(model, x)
    for one in (model, frozen):
        config = one.config
        one(x)
        change(one, config)
    for _ in range(6):
        assert_close(frozen(x).mean, model(x).mean)


def test_it_says_once_that_it_has_no_plan():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        frozen = tsfast.freeze(module(lambda _, x: x[x > 0]), series())
        for batch in [2] * 6 + [3] * 6:
            frozen(series(batch))
    assert len(said) == 1 and "no plan for [2, 70], because the size" in str(said[0].message)


def test_many_shapes_push_out_the_plans_that_waited_longest(monkeypatch):
    monkeypatch.setattr("tsfast.serving.server._MOST_PLANS", 3)
    monkeypatch.setattr("tsfast.serving.snapshot._ALLOWANCE", 1e12)
    frozen = tsfast.freeze(module(lambda _, x: x * len(x) ** 0.5 * x.size(1) ** 0.5), series(1))
    for batch in range(2, 6):
        for size in [batch, 1] * 5:
            frozen(series(size))
    shapes = sorted(line[:7] for line in frozen.report().splitlines())
    assert shapes == ["[1, 70]", "[4, 70]", "[5, 70]"]


def test_a_deep_narrow_model_has_a_plan_at_a_large_batch():
    blocks = [m for _ in range(24) for m in (nn.LayerNorm(48), nn.Linear(48, 48), nn.GELU())]
    model, x = nn.Sequential(*blocks), torch.randn(32, 7, 32, 48)
    frozen = tsfast.freeze(model, x)
    assert "at a time, in one call" in frozen.report()
    assert_near(frozen(x), model(x), 1e-4)


def rounded(model):
    model = copy.deepcopy(model).requires_grad_(False)
    for layer in (model.up, model.down):
        scale = layer.weight.abs().amax(1, keepdim=True) / 127
        layer.weight.copy_((layer.weight / scale).round() * scale)
    return model


@pytest.mark.parametrize("batch", [1, 5, 37, 200])
def test_int8_is_the_model_with_rounded_weights(batch, isa):
    model = Pretrained()
    frozen, twin = tsfast.freeze(model, series(batch), weights="int8"), rounded(model)
    for x in (series(batch), series(3), series(3)[0]):  # the last by the snapshot's own code
        assert_near(frozen(x).mean, twin(x).mean)
    assert frozen.report(steps=True).count("serve_int8_matmul") == 2
    assert_close(frozen.up.weight + 0, twin.up.weight)


def test_int8_reports_its_error_and_keeps_no_float_copy():
    model, x = (
        nn.Sequential(nn.Linear(256, 512), nn.Tanh(), nn.Linear(512, 64)),
        torch.randn(2, 256),
    )
    frozen = tsfast.freeze(model, x, weights="int8")
    error = (frozen(x) - model(x)).norm() / model(x).norm()
    assert 0 < error < 0.02 and f"error of the result is {error:.1e}" in frozen.report()
    stored = pickle.dumps(frozen)
    assert len(stored) < len(pickle.dumps(model)) / 3
    assert_close(pickle.loads(stored)(x), frozen(x))
    assert pickle.loads(stored).report() == frozen.report()


def test_int8_serves_code_that_reads_a_layers_weight():
    model, x = (
        nn.TransformerEncoderLayer(64, 2, 128, batch_first=True).eval(),
        torch.randn(1, 9, 64),
    )
    frozen = tsfast.freeze(model, x, weights="int8")
    assert "serve_int8_matmul" in frozen.report(steps=True)
    for request in (x, torch.randn(2, 5, 64)):
        assert_near(frozen(request), model(request), 0.02)


def test_an_unknown_kind_of_weights_is_refused():
    with pytest.raises(ValueError, match=r"weights.*int8"):
        tsfast.freeze(Pretrained(), series(), weights="int4")


def test_a_pickle_serves_in_another_process():
    model, x = nn.Sequential(nn.Linear(70, 70), nn.GELU()), series()
    torch.save((tsfast.freeze(model, x), x, model(x).detach()), stored := io.BytesIO())
    code = (
        "import io, sys, torch\n"
        "frozen, x, y = torch.load(io.BytesIO(sys.stdin.buffer.read()), weights_only=False)\n"
        "assert torch.allclose(frozen(x), y, atol=1e-5) and 'in one call' in frozen.report()\n"
        "assert 'torch._dynamo' not in sys.modules, 'planning imported Dynamo, for seconds'"
    )
    subprocess.run([sys.executable, "-c", code], input=stored.getvalue(), check=True)


THROUGH_CHRONOS = """
import torch, tsfast
from chronos import BaseChronosPipeline
plain, served = (BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-tiny") for _ in range(2))
context = torch.randn(1, 512).cumsum(1)
served.model = tsfast.freeze(served.model, {"context": context})
with_gaps = context.index_fill(1, torch.arange(40, 90), torch.nan)
for x, horizon in [(context, 64), (with_gaps, 64), (context[:, :99], 24), (context, 100)] * 5:
    ours, theirs = served.predict(x, horizon), plain.predict(x, horizon)
    assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
assert "[any, 512]" in served.model.report(), served.model.report()
tsfast.save_plan(served.model, "bolt.safetensors")
batch = torch.randn(5, 512).cumsum(1)
ours = torch.from_numpy(tsfast.load_plan("bolt.safetensors")(batch.numpy())["quantile_preds"])
assert (ours - plain.predict(batch, 64)).norm() <= 1e-4 * ours.norm()
"""


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("chronos"), reason="needs chronos-forecasting")
def test_chronos_bolt_through_its_own_pipeline(tmp_path):
    # In the repository's folder, transformers would take `kernels` for its package of that name.
    subprocess.run([sys.executable, "-c", THROUGH_CHRONOS], cwd=tmp_path, check=True)


def test_a_frozen_sequential_can_be_indexed():
    frozen = tsfast.freeze(nn.Sequential(nn.ReLU(), nn.Linear(8, 4)), x := torch.randn(2, 8))
    before = frozen(x)
    frozen[-1].bias.data += 1
    torch.testing.assert_close(frozen(x), before + 1)
