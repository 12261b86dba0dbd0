"""Comparisons that several test files make."""

import copy
from unittest import mock

import torch

import tsfast
from tsfast.reference.dropout import seeded
from tsfast.runtime.compare import relative_error
from tsfast.samples.comparison import kernel_masks, output_gradient, to_double


def assert_close(actual, expected, tolerance=1e-5, floor=0.0):
    assert relative_error(actual.cpu(), expected.cpu(), floor) <= tolerance


def assert_as_in_float64(function, *tensors, tolerance=2e-5):
    found = []
    for backend, dtype in (("cpu", torch.float32), ("reference", torch.float64)):
        own = [x.detach().to(dtype).requires_grad_() for x in tensors]
        with tsfast.use_backend(backend):
            y = function(*own)
        weights = 2 + torch.arange(y.numel()).view(y.shape).sin()
        found.append([y, *torch.autograd.grad((y * weights).sum(), own)])
    for ours, theirs in zip(*found, strict=True):
        assert ours.shape == theirs.shape
        assert (ours - theirs).norm() <= tolerance * (theirs.norm() + 1)


def assert_matches_float64(module, inputs, backend, tolerance=1e-4):
    """Output, input gradient and every parameter's gradient, with dropout masks shared."""

    def results(module, inputs):
        torch.manual_seed(1)
        first = inputs[0].detach().requires_grad_()
        y = module(first, *inputs[1:])
        loss = (y * output_gradient(y)).sum() + (getattr(module, "aux_loss", None) or 0)
        return [y, *torch.autograd.grad(loss, [first, *module.parameters()])]

    wide = copy.deepcopy(module).double()
    with tsfast.use_backend(backend):
        actual = results(module, inputs)
    with tsfast.use_backend("reference"), kernel_masks(backend):
        expected = results(wide, [to_double(x) for x in inputs])
    floor = 1e-2 * max(float(x.norm()) for x in expected[1:])
    assert_close(actual[0], expected[0], tolerance)
    for ours, theirs in zip(actual[1:], expected[1:], strict=True):
        assert_close(ours, theirs, tolerance, floor)


def assert_matches_golden(cls, values, device):
    def part(prefix):
        return {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}

    model = cls.from_published(part("state/")).to(device).eval()
    x = values["x"].to(device).requires_grad_()
    time = values["time"].to(device) if "time" in values else None
    y = model(x, time)
    y.backward(values["dy"].to(device))
    assert_close(y, values["y"], 1e-4)
    assert_close(x.grad, values["dx"], 1e-4)
    gradients = cls.from_published(part("grad/")).state_dict()
    for name, parameter in model.named_parameters():
        assert_close(parameter.grad, gradients[name], 1e-4)
    torch.optim.SGD(model.parameters(), float(values["lr"])).step()
    with torch.no_grad():
        assert_close(model(x, time), values["y_after_step"], 1e-4)


def seeded_masks():
    """Gives the reference the kernels' masks, by plain operators that any transform takes."""

    def dropout(x, p, training=True):
        return seeded(p, torch.randint(2**63 - 1, (1,), device=x.device))(x) if p else x

    return mock.patch("torch.nn.functional.dropout", dropout)
