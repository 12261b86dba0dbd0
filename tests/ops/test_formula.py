"""The kernels that only `accelerate`'s rules call: formulas and small linear layers."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from tests.compare import assert_as_in_float64, assert_close
from tsfast.ops import linear
from tsfast.ops.formula import formula
from tsfast.reference.formula import ARITHMETIC, FUNCTIONS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_of_a_formula(isa, name):
    x = torch.linspace(*{"sqrt": (0.01, 9), "acos": (-0.9, 0.9)}.get(name, (-9, 9)), 1000)
    assert_as_in_float64(lambda x: formula([x], ((name, 0, 0),)), x, tolerance=1e-6)


@pytest.mark.parametrize("name", ["exp", "sin", "cos", "sqrt", "abs"])
def test_functions_are_exact_in_relative_terms_at_any_size(isa, name):
    sizes = torch.tensor([0, 1e-30, 1e-3, 3.1415927, 80, 88.5, 95, 1e6, torch.inf, torch.nan])
    x = torch.cat([sizes, -sizes])
    expected = FUNCTIONS[name](x.double()).float()
    torch.testing.assert_close(
        formula([x], ((name, 0, 0),)), expected, rtol=1e-6, atol=1e-44, equal_nan=True
    )


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_waves_are_exact_beside_their_zeros(isa, name):
    x = (torch.arange(-2600, 2600).double() * torch.pi / 2).float()
    expected = FUNCTIONS[name](x.double()).float()
    torch.testing.assert_close(formula([x], ((name, 0, 0),)), expected, rtol=1e-6, atol=0)


@given(st.data())
def test_a_formula_at_any_broadcast_layout_and_sum(isa, threads, data):
    threads(3)
    shape = data.draw(st.lists(st.sampled_from([1, 2, 7, 19, 40]), min_size=1, max_size=4))
    shape[-1] *= data.draw(st.sampled_from([1, 1, 15])) if len(shape) < 4 else 1
    inputs = []
    for _ in range(3):
        own = [n if data.draw(st.integers(0, 2)) else 1 for n in shape]
        own = own[data.draw(st.integers(0, len(own))) if inputs else 0 :]
        order = data.draw(st.permutations(range(len(own))))
        inputs.append(torch.empty_permuted(own, order).uniform_(0.5, 1.5))
    first, second = (data.draw(st.sampled_from([*ARITHMETIC])) for _ in range(2))
    steps = (first, 0, 1), ("exp", 3, 0), ("number", 0.3, 0), (second, 4, 2), ("mul", 6, 5)
    summed = data.draw(st.integers(0, 2 ** len(shape) - 1)) * data.draw(st.booleans())
    assert_as_in_float64(lambda *x: formula(x, (*steps, ("mul", 7, 0)), summed), *inputs)


def test_a_formula_has_second_derivatives_and_transforms():
    x, steps = (
        torch.randn(9, requires_grad=True),
        (("number", 3.0, 0), ("mul", 0, 1), ("sin", 2, 0)),
    )
    (grad,) = torch.autograd.grad(formula([x], steps).sum(), x, create_graph=True)
    assert_close(torch.autograd.grad(grad.sum(), x)[0], -9 * (3 * x).sin())
    assert_close(torch.func.grad(lambda x: formula([x], steps).sum())(x), grad)


@pytest.mark.parametrize(
    ("shape", "axis", "outputs"),
    [((3, 5, 7), 1, 9), ((2100, 3), 1, 1), ((70, 20, 2, 33), 1, 17), ((40, 6), 0, 5)],
)
def test_a_small_linear_layer_along_any_axis(isa, threads, shape, axis, outputs):
    threads(3)
    tensors = torch.randn(shape), torch.randn(outputs, shape[axis]), torch.randn(outputs)
    assert_as_in_float64(lambda x, w, b: linear.linear(x.movedim(axis, -1), w, b), *tensors)


@pytest.mark.parametrize(
    ("batch", "length", "taps", "dilation", "padding"),
    [(3, 5, 5, 1, 0), (90, 37, 3, 4, 2), (2, 150, 2, 1, 1)],
)
def test_a_small_convolution(isa, threads, batch, length, taps, dilation, padding):
    threads(3)
    x, weight = torch.randn(batch, 7, length), torch.randn(18, 7, taps)
    assert_as_in_float64(lambda x, w: linear.convolve(x, w, None, dilation, padding), x, weight)
    expected = F.conv1d(x, weight, weight[:, 0, 0], 1, padding, dilation)
    assert_close(linear.convolve(x, weight, weight[:, 0, 0], dilation, padding), expected)


@pytest.mark.parametrize(("channels", "window"), [(1, 4), (7, 25), (70, 5)])
def test_two_layers_on_the_parts_of_a_series(isa, channels, window):
    layers = [torch.randn(shape) for shape in [(11, 20), (11,)] * 2]
    x = torch.randn(5, 20, channels)
    assert_as_in_float64(lambda *all: linear.decomposed_linear(*all, window), x, *layers)


@given(st.data())
def test_a_wide_linear_layer_at_any_size_and_layout(isa, threads, data):
    threads(data.draw(st.sampled_from([1, 3, 4])))
    rows = data.draw(st.sampled_from([1, 7, 101, 2500]))
    inputs, outputs = (data.draw(st.sampled_from([1, 19, 130, 401])) for _ in range(2))
    tensors = torch.randn(rows, inputs), torch.randn(outputs, inputs), torch.randn(outputs)
    layout = data.draw(st.sampled_from([lambda x: x, lambda x: x.T.contiguous().T]))
    assert_as_in_float64(lambda x, w, b: linear.wide_linear(layout(x), w, b), *tensors)
