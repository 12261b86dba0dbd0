import copy
import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close
from tests.models.small import inputs, small_model
from tests.rewrite import patterns
from tests.serving.requests import by_a_plan
from tsfast.integrations.stored import freeze_run
from tsfast.training import Forecaster


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.linear = function, nn.Linear(8, 8)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return self.function(self, x)


def series(batch=2):
    return torch.randn(batch, patterns.LENGTH, patterns.WIDTH)


def shaken(model):
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
    return model


@pytest.mark.filterwarnings("ignore:tsfast.freeze has no plan")
def test_a_model_that_must_stay_in_python():
    model = shaken(small_model("timesnet"))
    frozen = tsfast.freeze(model, inputs(1))
    assert model.training
    for size in (1, *[7] * 5):
        x, time = inputs(size)
        assert_close(frozen(x, time=time), model.eval()(x, time), 1e-4)


@pytest.mark.parametrize("name", ["timeemb", "dlinear", "cyclenet", "patchtst", "itransformer"])
def test_a_request_is_one_native_call(name, isa):
    model = shaken(small_model(name)).eval()
    frozen, (x, time) = tsfast.freeze(model, inputs(1)), inputs(1)
    assert frozen.report().endswith("in one call")
    assert_close(frozen(x, -time), model(x, -time), 1e-4)


@pytest.mark.parametrize(
    "kind", [*patterns.PATTERNS, patterns.LookAlikes], ids=lambda k: k.__name__
)
def test_other_peoples_models(kind):
    model = kind()
    model(series())
    frozen, x = tsfast.freeze(model, series()), series(3).mT.contiguous().mT
    for serve in [frozen] * 4 + [functools.partial(by_a_plan, frozen)]:
        torch.manual_seed(0)  # some draw numbers in evaluation too
        found = serve(x)
        torch.manual_seed(0)
        assert_close(found, model.eval()(x.contiguous()), 1e-4)


def filled(model, x):
    y = torch.zeros_like(x[0]).repeat(len(x), 1, 1)
    y[:, 1::2] += model.linear(x[:, ::2])
    ones = torch.ones(x.shape)
    ones[..., 0] = x[..., 1]
    return {"y": y.mul_(ones), "parts": (x[:, -1], None, 3), "spectrum": torch.fft.rfft(x).conj()}


def test_updates_in_place_and_nested_results():
    model = Function(filled)
    frozen = tsfast.freeze(model, series())
    for x in (series(), series()):
        torch.testing.assert_close(frozen(x), model(x))
    assert "torch runs" in frozen.report()


@pytest.mark.parametrize(
    "function",
    [
        lambda _, x: x.softmax(1) + x.mT.softmax(-1).mT + x.softmax(0),
        lambda model, x: F.layer_norm(x.abs(), [8]) * F.layer_norm(x, [8], model.linear.bias),
        lambda _, x: F.pad(x, (1, 2, 0, 3), value=0.5) + torch.ones_like(x[..., :1, :1]),
    ],
)
def test_usual_operators_stay_in_one_call(function, isa):
    model, x = Function(function), series()
    frozen = tsfast.freeze(model, series())
    assert frozen.report().endswith("in one call")
    with torch.autocast("cpu"):
        found = frozen(x.clone().requires_grad_())
    assert_close(found, model(x))


def test_chains_and_batch_norm_fold_into_one_product():
    model = nn.Sequential(nn.Linear(8, 32), nn.BatchNorm1d(32), nn.Linear(32, 4), nn.ReLU())
    shaken(model)(torch.randn(9, 8))
    frozen, x = tsfast.freeze(model, torch.randn(5, 8)), torch.randn(5, 8)
    assert " 1 kernels" in frozen.report()
    assert_close(frozen(x), model.eval()(x))


@pytest.mark.parametrize(
    "function",
    [
        lambda _, x: x * x.flatten().tolist()[0],
        lambda _, x: torch.from_numpy(x.numpy() + 1),
        lambda _, x: x + x[x > 0].mean(),
        lambda _, x: x + torch.tensor([x.max(), x.min()]).sum(),
        lambda model, x: x + 0 * model.calls.add_(1),
    ],
)
def test_what_is_no_fixed_sequence_runs_as_it_is(function):
    model = Function(function)
    frozen = tsfast.freeze(model, series())
    for x in (series() + 1, series() - 1):
        assert_close(frozen(x), model(x))
    assert "runs as it is" in frozen.report()


def test_randomness_is_not_folded():
    frozen, x = tsfast.freeze(Function(lambda _, x: x + torch.randn(8)), series()), series()
    assert not torch.equal(frozen(x), frozen(x))


def test_threads_and_later_changes():
    model = small_model("patchtst").eval()
    frozen, before = tsfast.freeze(model, inputs(1)), copy.deepcopy(model)
    shaken(model)
    requests = [inputs(1 + i % 3) for i in range(60)]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda request: frozen(*request), requests))
    for request, answer in zip(requests, answers, strict=True):
        assert_close(answer, before(*request), 1e-4)


def test_it_deep_copies_when_its_example_requires_a_gradient():
    model, x = torch.nn.Linear(4, 4), torch.randn(2, 4, requires_grad=True)
    assert_close(copy.deepcopy(tsfast.freeze(model, x))(x), model(x), 1e-4)


def test_a_wrong_request_is_named():
    x, time = inputs(1)
    frozen = tsfast.freeze(small_model("timeemb"), (x, time))
    with pytest.raises(ValueError, match=r"x has the shape \[1, 23, 3\].*\[batch, 24, 3\]"):
        frozen(x[:, 1:], time)
    with pytest.raises(TypeError, match=r"x is torch\.float64"):
        frozen(x.double(), time)
    with pytest.raises(ValueError, match="time"):
        frozen(x.repeat(2, 1, 1), time)


def test_a_frozen_run_forecasts_as_the_stored_one():
    folder = Path(__file__).parents[1] / "stored/version-1"
    stored, frozen = (opened(folder / "runs/timeemb") for opened in (Forecaster.load, freeze_run))
    series = stored.read(folder / "series.csv")
    np.testing.assert_allclose(
        frozen.forecast(series).values, stored.forecast(series).values, 1e-4, 1e-4
    )
    assert "in one call" in frozen.serve.report()


def test_a_plan_forms_low_rank_kernels_once(tmp_path):
    model = shaken(small_model("tfdnet-ik")).eval()
    frozen, request = tsfast.freeze(model, inputs(1)), inputs(3)
    assert_close(by_a_plan(frozen, *request), model(*request), 1e-4)
    tsfast.save_plan(frozen, tmp_path / "plan.safetensors")
    stored = (tmp_path / "plan.safetensors").read_bytes()
    assert b"bin_matmul_forward" in stored
    assert b"lowrank" not in stored and b"form_kernels" not in stored
