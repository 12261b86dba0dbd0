"""Serving in bfloat16 and int8: the kernels, the choice of layers, and what plans fold."""

import random
import re
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close
from tests.serving.requests import by_a_plan
from tsfast.backends import native
from tsfast.ops.feed_forward import ACTIVATIONS
from tsfast.runtime.compare import relative_error
from tsfast.serving.packing import in_panels, pack

MODES = {
    "bfloat16": {"weights": "bfloat16"},
    "bfloat16 weights": {"weights": "bfloat16", "activations": "float32"},
    "int8": {"weights": "int8", "activations": "int8"},
    "int8 weights": {"weights": "int8"},
}
every_mode = pytest.mark.parametrize("mode", MODES)


@pytest.mark.parametrize(
    ("kind", "rounds", "tolerance"),
    [
        ("float32", False, 2e-6),
        ("bfloat16", False, 2e-6),
        ("int8", False, 2e-6),
        ("bfloat16", True, 4e-3),
        ("int8", True, 2e-2),
    ],
)
def test_a_matmul_is_that_of_the_unpacked_weights(kind, rounds, tolerance, isa):
    choose = random.Random(0).choice
    for _ in range(40):
        items, rows = choose([1, 1, 3]), choose([1, 2, 5, 7, 13, 33, 101])
        depth, columns = choose([3, 16, 47, 130, 1100]), choose([9, 16, 40, 64, 100, 300])
        a = choose([torch.randn(items, rows, depth), torch.randn(items, depth, rows).mT])
        b = torch.randn(items, depth, columns) * 10 ** torch.randn(depth, 1)
        bias, residual = torch.randn(2, items, rows, columns)
        weights, name = [in_panels(b)], "serve_matmul"
        if kind != "float32":
            packed = pack(b, kind, rounds)
            assert_close(packed.unpacked(depth, columns), b, 1.2e-2)
            b, weights = packed.unpacked(depth, columns), packed.arguments()
            name = f"serve_{kind}_matmul"
        activation = choose(["identity", "relu", "silu"])
        y = torch.full((items, rows, columns + 1), torch.nan)
        ends = bias, residual, ACTIVATIONS.index(activation), y[..., :-1]
        native.cpu_kernels()[name](a, *weights, *ends)
        sums = a.double() @ b.double() + bias + residual
        wanted = getattr(F, activation, torch.clone)(sums)
        assert (y[..., :-1] - wanted).norm() <= tolerance * sums.norm()
        assert y[..., -1].isnan().all()


def test_attention_on_any_number_of_tokens(isa):
    choose = random.Random(0).choice
    for _ in range(30):
        queries, keys, size = (
            choose([1, 4, 13, 33, 100]),
            choose([1, 4, 16, 33, 43]),
            choose([32, 70]),
        )
        q, k, v = (torch.randn(2, n, 3, size).transpose(1, 2) for n in (queries, keys, keys))
        bias = torch.randn(2, 3, queries, keys)
        bias[0, 0, 0], bias[1, :, :, 1::3] = -torch.inf, -torch.inf
        bias, y = choose([bias, None]), torch.full_like(q, torch.nan)
        native.cpu_kernels()["serve_attention"](q, k, v, bias, 0.3, y)
        assert_close(y, F.scaled_dot_product_attention(q, k, v, bias, scale=0.3))


def matmuls_of(frozen):
    """Those of the last plan."""
    steps = frozen.report(steps=True).rpartition("\ninputs ")[2]
    return [line for line in steps.splitlines() if "_matmul(" in line]


def mlp():
    return nn.Sequential(nn.Linear(96, 256), nn.GELU(), nn.Linear(256, 96))


@every_mode
def test_a_bad_value_stays_in_its_sample_and_any_scale_works(mode):
    model, x = nn.Linear(96, 300, bias=False), torch.randn(6, 96)
    frozen = tsfast.freeze(model, x, **MODES[mode])
    assert f"serve_{mode.split()[0]}_matmul" in frozen.report(steps=True)
    x[0, 5], x[1, 90], x[2], x[3], x[4] = torch.nan, torch.inf, 0, x[3] * 1e15, x[4] * 1e-15
    y = frozen(x)
    assert not y[:2].isfinite().any() and not y[2].any()
    for row in (3, 4, 5):
        assert_close(y[row], model(x)[row], 0.02)


@every_mode
def test_inputs_in_unlike_units_need_no_telling_example(mode):
    layer, units = nn.Linear(96, 48), torch.tensor([1000.0, 1.0, 0.001]).repeat(32)
    layer.weight.data /= units
    frozen = tsfast.freeze(layer, torch.randn(8, 96), **MODES[mode])
    assert f"1 in {mode.split()[0]}" in frozen.report()
    x = torch.randn(8, 96) * units
    assert_close(frozen(x), layer(x), 0.02)


class Cancelling(nn.Module):
    """The result is the small difference of two large layers, on a level that would hide it."""

    def __init__(self, has_gradient):
        super().__init__()
        self.plus, self.minus, self.other = nn.Linear(96, 96), nn.Linear(96, 96), mlp()
        self.plus.weight.data *= 300
        self.minus.weight.data += self.plus.weight.data
        self.has_gradient = has_gradient

    def forward(self, x):
        with torch.set_grad_enabled(self.has_gradient and torch.is_grad_enabled()):
            return self.plus(x) - self.minus(x) + self.other(x) + 20


@every_mode
@pytest.mark.parametrize("has_gradient", [True, False])
def test_layers_that_rounding_would_harm_stay_in_float32(mode, has_gradient):
    model, (example, x) = Cancelling(has_gradient), torch.randn(2, 8, 96)
    frozen = tsfast.freeze(model, example, **MODES[mode])
    assert type(frozen.plus) is type(frozen.minus) is nn.Linear
    assert_close(frozen(x) - 20, model(x) - 20, 0.02)
    if has_gradient:
        assert "2 in float32" in frozen.report()


@every_mode
def test_the_plan_and_the_snapshots_code_agree(mode):
    model = nn.Sequential(nn.Linear(48, 256), mlp()[2], nn.ReLU(), mlp())
    x = torch.randn(9, 48)
    frozen = tsfast.freeze(model, x, **MODES[mode])
    assert len(matmuls_of(frozen)) == 3  # the first two are one
    for y in (frozen(x), frozen.__reduce__()[1][0](x)):
        assert 1e-5 < relative_error(y, model(x)) < 0.02


class OneTokenDecoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.q, self.k, self.v = (nn.Linear(128, 128, bias=False) for _ in range(3))
        self.position = nn.Parameter(torch.randn(1, 4, 1, 20))

    def forward(self, token, memory):
        parts = self.q(token), self.k(memory), self.v(memory)
        heads = [x.unflatten(2, (4, 32)).transpose(1, 2) for x in parts]
        return F.scaled_dot_product_attention(*heads, self.position.detach()).flatten(1)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-5), (MODES["int8"], 0.03)])
def test_one_query_needs_no_keys_or_values(batch, options, tolerance):
    model, request = OneTokenDecoder(), (torch.randn(batch, 1, 128), torch.randn(batch, 20, 128))
    frozen = tsfast.freeze(model, request, **options)
    matmuls = matmuls_of(frozen)
    assert len(matmuls) == 3 and not any(re.search(r"20n?, 128\]", line) for line in matmuls)
    assert_close(frozen(*request), model(*request), tolerance)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", [{}, MODES["int8"]])
def test_a_model_in_half_precision_gets_a_plan(dtype, options):
    layer = nn.TransformerEncoderLayer(64, 2, 256, batch_first=True, norm_first=True)
    model = nn.Sequential(nn.Linear(70, 64), layer, nn.GELU(), nn.Linear(64, 96)).eval().to(dtype)
    x = torch.randn(7, 9, 70).to(dtype)
    frozen = tsfast.freeze(model, x[:2], **options)
    report = frozen.report(steps=True)
    assert "samples at a time, in one call" in report and frozen(x).dtype == dtype
    assert ("serve_bfloat16_matmul" in report) == (dtype is torch.bfloat16) or options
    assert_close(frozen(x), model.float()(x.float()), 0.03 if options else 6e-3)


def test_measuring_the_error_repeats_no_effect(tmp_path):
    class Writing(nn.Linear):
        def forward(self, x):
            (tmp_path / "log").write_text("called")
            return x

    model, x = nn.Sequential(mlp(), Writing(1, 1)), torch.randn(2, 96)
    with pytest.warns(UserWarning) as caught:
        frozen = tsfast.freeze(model, x, weights="int8")
    assert "weights stay as they are" in str(caught[0].message) and not any(tmp_path.iterdir())
    assert_close(frozen(x), model(x))


def test_measuring_the_error_has_no_effect_outside_the_model():
    cache = {}

    class Caching(nn.Module):
        def forward(self, x):
            if "gain" not in cache:
                cache["gain"] = 2
            return x * cache["gain"]

    model, x = nn.Sequential(mlp(), Caching()), torch.randn(2, 96)
    with pytest.warns(UserWarning, match="call it once before freezing"):
        tsfast.freeze(model, x, weights="int8")
    assert not cache
    model(x)
    assert "serve_int8_matmul" in tsfast.freeze(model, x, weights="int8").report(steps=True)


@pytest.mark.parametrize("write", [lambda w: w.data.mul_(2), lambda w: w.T[0].zero_()])
def test_a_rounded_weight_can_be_read_and_not_written(write):
    model = nn.Linear(96, 128)
    frozen = tsfast.freeze(model, torch.randn(8, 96), weights="bfloat16")
    assert_close(torch.tensor(frozen.weight.detach().T.numpy()), model.weight.T.bfloat16().float())
    with pytest.raises(RuntimeError, match="rounded weight cannot be changed"):
        write(frozen.weight)


def test_a_rounded_model_without_biases_still_has_parameters():
    class Placing(nn.Sequential):
        def forward(self, x):
            return super().forward(x.to(next(self.parameters())))

    frozen = tsfast.freeze(Placing(nn.Linear(96, 128, False)), torch.randn(8, 96), weights="int8")
    assert "serve_int8_matmul" in frozen.report(steps=True)


def test_the_error_of_an_integer_result_counts():
    class Counting(nn.Sequential):
        def forward(self, x):
            return (100 * super().forward(x)).round().long()

    model, x = Counting(nn.Linear(96, 128)), torch.randn(64, 96) + 1000
    model[0].weight.data -= model[0].weight.data.mean(1, True)
    frozen = tsfast.freeze(model, x, weights="int8", activations="int8")
    assert (frozen(x) - model(x)).float().norm() < 0.02 * model(x).float().norm()


def test_the_error_of_a_channel_in_small_units_counts():
    class Heads(nn.ModuleList):
        def forward(self, x):
            return torch.stack([1e5 * self[0](x[:, 0]), self[1](x[:, 1] + 1000)], 1)

    model, x = Heads(nn.Linear(96, 48) for _ in range(2)), torch.randn(32, 2, 96)
    model[1].weight.data -= model[1].weight.data.mean(1, True)
    frozen = tsfast.freeze(model, x, weights="int8", activations="int8")
    assert ((frozen(x) - model(x)).std((0, 2)) < 0.1 * model(x).std((0, 2))).all()


def test_a_layer_that_the_model_differentiates_is_not_rounded():
    class Sensitivity(nn.Sequential):
        @torch.enable_grad()
        def forward(self, x):
            return torch.autograd.grad(super().forward(x := x.clone().requires_grad_()).sum(), x)[0]

    model, x = Sensitivity(nn.Linear(96, 128), nn.GELU()), torch.randn(3, 96)
    assert_close(tsfast.freeze(model, x, weights="bfloat16")(x), model(x))


def test_a_saved_plan_has_the_permissions_of_any_new_file(tmp_path):
    tsfast.save_plan(tsfast.freeze(mlp(), torch.randn(2, 96)), tmp_path / "plan")
    (tmp_path / "other").touch()
    assert (tmp_path / "plan").stat().st_mode == (tmp_path / "other").stat().st_mode


def test_a_model_with_nothing_to_round_is_served_as_it_is():
    model, x = nn.Linear(8, 8), torch.randn(2, 8)
    frozen = tsfast.freeze(model, x, weights="int8")
    assert "Large linear layers: none" in frozen.report()
    assert_close(frozen(x), model(x))


@every_mode
def test_a_saved_plan_gives_the_same(mode, tmp_path):
    frozen, x = tsfast.freeze(mlp(), torch.randn(2, 96), **MODES[mode]), torch.randn(40, 96)
    tsfast.save_plan(frozen, tmp_path / "plan")
    assert_close(torch.from_numpy(tsfast.load_plan(tmp_path / "plan")(x.numpy())), frozen(x))


def test_activations_must_match_the_weights():
    with pytest.raises(ValueError, match=r"activations is 'int8'; expected one of None, 'float32'"):
        tsfast.freeze(mlp(), torch.randn(2, 96), activations="int8")


def test_int8_weights_of_the_first_release_open():
    path = Path(__file__).parents[1] / "stored/version-2-e9535a8/frozen-int8.pt"
    frozen, x, y = torch.load(path, weights_only=False)
    assert_close(frozen(x), y)
    assert "serve_int8_matmul" in frozen.report(steps=True)


@pytest.mark.parametrize("weights", ["bfloat16", "int8"])
def test_a_rounded_layer_may_merge_with_one_that_stays_in_float32(weights):
    model = nn.Sequential(nn.Linear(96, 128), nn.Linear(128, 128), nn.Linear(128, 24)).eval()
    frozen = tsfast.freeze(model, torch.randn(2, 20, 96), weights=weights)
    x = torch.randn(3, 20, 96)
    assert relative_error(by_a_plan(frozen, x), model(x)) < 2e-2
