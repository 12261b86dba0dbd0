"""What holds for every named model, and so for the layers that they are made of."""

import copy
import pickle

import pytest
import safetensors.torch
import torch

import tsfast
from tests.compare import assert_close, assert_matches_float64
from tests.models.small import CHANNELS, PRED_LEN, SEQ_LEN, inputs, loss_curve, small_model
from tests.targets import KERNELS, case
from tsfast.models import MODELS, build_model
from tsfast.samples.comparison import kernel_masks

every_model = pytest.mark.parametrize("name", MODELS)
COMMON = ("timeemb", "tfdnet-ik", "tfdnet-mk", "tfps", "cyclenet", "patchtst")
INTERPRETED = (*COMMON, "fourier-transformer", "composed")
COMPILED = (*COMMON, "dlinear", "film")


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        case(name, kernel, slow=kernel.backend == "triton" and name not in INTERPRETED)
        for name in MODELS
        for kernel in KERNELS
    ],
    indirect=["kernel"],
)
def test_a_training_step_matches_float64(name, kernel):
    model = small_model(name).to(kernel.device)
    assert_matches_float64(model, [x.to(kernel.device) for x in inputs(2)], kernel.backend)


@every_model
def test_fused_and_plain_follow_one_loss_curve(name):
    fused = loss_curve(name, steps=12, batch=8)
    with tsfast.use_backend("reference"), kernel_masks("cpu"):
        assert_close(fused, loss_curve(name, steps=12, batch=8), 1e-3)
    assert fused[-3:].mean() < fused[:3].mean()


@every_model
def test_copies_pickles_and_safetensors(name):
    model, batch = small_model(name), inputs()
    model(*batch).sum().backward()
    assert all(p.dtype == torch.float32 for p in model.parameters())
    loaded = small_model(name)
    loaded.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    twins = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded]
    assert all(torch.equal(twin.eval()(*batch), model.eval()(*batch)) for twin in twins)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@every_model
def test_half_precision_and_autocast(name, dtype):
    model, (x, time) = small_model(name).eval(), inputs()
    expected = model(x, time)
    with torch.autocast("cpu", dtype):
        mixed = model(x, time)
    narrow = copy.deepcopy(model).to(dtype)(x.to(dtype), time)
    assert narrow.dtype == dtype
    for y in (mixed, narrow):
        assert_close(y, expected, 5e-2)
        y.sum().backward()


@pytest.mark.parametrize("name", [case(name, slow=name not in COMPILED) for name in MODELS])
def test_compiles_whole(name):
    torch.compiler.reset()
    model, batch = small_model(name).eval(), inputs()
    whole = name != "timesnet"  # its shapes follow the periods of the data
    y = torch.compile(model, fullgraph=whole, backend="aot_eager")(*batch)
    assert_close(y, model(*batch))
    y.sum().backward()


@every_model
def test_a_forecast_does_not_depend_on_its_batch_or_on_grad_mode(name):
    model, (x, time) = small_model(name).eval(), inputs(5)
    expected = model(x, time)
    with torch.no_grad():
        assert_close(model(x, time), expected)
        if name != "timesnet":  # whose periods are the whole batch's
            assert_close(model(x[3:4], time[3:4]), expected[3:4])
        assert model(x[:0], time[:0]).shape == (0, PRED_LEN, CHANNELS)


@every_model
def test_one_channel(name):
    x, time = inputs()
    assert small_model(name, channels=1)(x[..., :1], time).shape == (3, PRED_LEN, 1)


@every_model
def test_wrong_sizes_and_options_are_named(name):
    model, (x, time) = small_model(name), inputs()
    with pytest.raises(ValueError, match="seq_len"):
        model(x[:, 1:], time)
    with pytest.raises(ValueError, match="channels"):
        model(x[..., 1:], time)
    with pytest.raises(ValueError, match="no option 'hiden'"):
        build_model(name, SEQ_LEN, PRED_LEN, CHANNELS, hiden=3)
