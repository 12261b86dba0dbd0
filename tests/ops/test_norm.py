import pytest
import torch

from tests.compare import assert_close
from tsfast import ops


@pytest.mark.parametrize("op", [ops.instance_norm, ops.reversible_norm])
def test_a_series_near_a_million_keeps_its_variations(target, op):
    x = 1e6 + torch.randn(2, 96, 5, device=target.device)
    expected = (x.double() - x.double().mean(1, True)) / (
        x.double().var(1, False, True) + 1e-5
    ).sqrt()
    # Plain PyTorch rounds the mean to float32, whose spacing there is 1/16.
    assert_close(op(x)[0], expected, 0.1 if target.backend == "reference" else 1e-5)


def test_only_the_std_is_used(kernel):
    x = torch.randn(2, 9, 3, device=kernel.device, requires_grad=True)
    (actual,) = torch.autograd.grad(ops.instance_norm(x)[2].sum(), x)
    assert_close(actual, torch.autograd.grad((x.var(1, False) + 1e-5).sqrt().sum(), x)[0])


@pytest.mark.parametrize("shape", [(3, 10, 4), (3, 2, 5, 4)])
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("subtract_last", [False, True])
def test_denorm_undoes_norm(kernel, shape, affine, subtract_last):
    layer = ops.RevIN(4, affine=affine, subtract_last=subtract_last).to(kernel.device)
    for parameter in layer.parameters():
        torch.nn.init.uniform_(parameter, 0.5, 2)
    x = (5 * torch.randn(shape, device=kernel.device) + 3).requires_grad_()
    y = layer(layer(x, "norm"), "denorm")
    assert_close(y, x)
    assert_close(torch.autograd.grad(y.sum(), x)[0], torch.ones_like(x))
    assert not layer.stdev.requires_grad


def test_revin_has_the_usual_checkpoint_keys():
    assert list(ops.RevIN(3).state_dict()) == ["affine_weight", "affine_bias"]
    assert not ops.RevIN(3, affine=False).state_dict()


def test_misuse_is_explained():
    x = torch.randn(2, 5, 3)
    with pytest.raises(RuntimeError, match="no statistics"):
        ops.RevIN(3)(x, "denorm")
    with pytest.raises(ValueError, match="mode"):
        ops.RevIN(3)(x, "normalise")
    with pytest.raises(ValueError, match="3 channels, expected 4"):
        ops.RevIN(4)(x, "norm")
    with pytest.raises(ValueError, match="one step"):
        ops.instance_norm(x[:, :1], unbiased=True)


def test_offsets_beyond_32_bits():
    storage = torch.empty(2**31 + 64)  # untouched pages take no memory
    x = storage.as_strided((2, 8, 4), (2**31, 4, 1)).normal_()
    assert_close(ops.instance_norm(x)[0], ops.instance_norm(x.double())[0])


@pytest.mark.parametrize("subtract_last", [False, True])
@pytest.mark.parametrize("gap", [1e9, torch.nan, torch.inf])
def test_a_masked_revin_sees_only_the_observed_values(subtract_last, gap):
    layer = ops.RevIN(3, subtract_last=subtract_last)
    x, observed = 5 + torch.randn(2, 20, 3), torch.rand(2, 20, 3) > 0.4
    observed[0, :, 0] = False
    holed = x.where(observed, gap).requires_grad_()
    y = layer(holed, "norm", mask=observed.float())
    assert torch.allclose(layer(y, "denorm")[observed], x[observed], atol=1e-5)
    assert layer.stdev[0, 0, 0] == 1
    y[observed].sin().sum().backward()
    assert all(t.isfinite().all() for t in (y, holed.grad, layer.affine_weight.grad))
    alone = ops.RevIN(1, subtract_last=subtract_last)
    seen = observed[1, :, 2]
    assert torch.allclose(y[1, seen, 2], alone(x[1:, seen, 2:], "norm").flatten(), atol=1e-5)


def test_a_mask_may_lack_the_channels_but_no_other_axis():
    layer, x, steps = ops.RevIN(3), torch.randn(2, 4, 5, 3), torch.rand(2, 4, 5) > 0.3
    assert layer(x, "norm", steps).equal(layer(x, "norm", steps[..., None].expand_as(x)))
    with pytest.raises(ValueError, match=r"mask has shape \[5, 3\]"):
        layer(x, "norm", torch.ones(5, 3))
